"""Column names for drawn logs. Many mean nothing to `inspect`, as in real files."""

# For each trade: inputs, outputs and measured disturbances.
TRADES = {
    "process": (
        "valve;Valve position (%);steam;reflux;FIC101.OP;TIC-204.OUT;FC12_MV;coolant;Qc;pump speed;fuel;FIC7.SP;dosing",
        "level;TI-204;TIC-204.PV;top temperature;xD;pH;Pressure (bar);AI3301;conc;LT101;moisture;PV;Ca;purity;flow",
        "feed;feed temperature;FI-100;inlet temp;zF;upstream pressure;T_amb;throughput",
    ),
    "building": (
        "heater;Ph;Q_heat (W);heat pump power;P_el [kW];boiler;damper;fan;hvac;Heizleistung;compressor;radiator valve",
        "Ti;room;T_zone;indoor temperature;CO2 (ppm);RH;Tin;Raumtemperatur;T_return;living;Tair",
        "Ta;outdoor temp;T_ext;sunshine;GHI (W/m2);solar;wind;Tout;occupancy;Aussentemperatur;Ps;OAT",
    ),
    "motion": (
        "pwm;voltage;u;torque cmd;duty;Vm;iq_ref;throttle;effort;force;motor;command;steer;drive;tension",
        "angle;rpm;position (mm);theta;omega;speed;encoder;y;gyro_z;pitch;vel;x;yaw rate;counts;velocidad",
        "load;load torque;slope;wind;Vbat;d",
    ),
    "laboratory": (
        "Q1;Heater 1 (%);input;u1;Vin;DAC;power;excitation;current (A);OP;control;entrada;Stellwert;laser;output",
        "T1;Temperature (degC);output;y1;Vout;ADC;response;sensor;voltage (V);measured;h2;salida;Istwert;lux;temp",
        "ambient;T_room;disturbance;d1;supply;Tenv",
    ),
}
SETPOINTS = "setpoint;SP;ref;r;target;reference;Set Point;Sollwert;desired;w;consigne;goal;{}_sp;{} ref;{}_cmd;{}_d"
OTHERS = {
    "error": "error;e;err;deviation;diff",
    "term": "P;I;p_term;integral;iTerm",
    "flag": "mode;status;state;run;phase",
    "stray": "battery;rssi;cpu temp;aux;T5;humidity;free heap",
}
COUNTERS = "sample;millis;k;uptime;n;Zeit;tick;stamp;idx;total"
# Names that point to the wrong role, and that real logs do have.
MISLEADING = {
    "input": "output;temperature;flow;Tj (degC);speed;pressure;out;position;y_valve;level;jacket temp;sensor supply",
    "output": "input;power;voltage;current (A);torque;fan rpm;heater temp;valve flow;u_c;motor;force;duty flow;In",
    "disturbance": "temperature;T2;power;flow;pressure;input 2",
    "setpoint": "command;input;u;temperature;angle;demand",
}


def draw_names(rng, kinds, naming):
    """A different name for each column, given what it is."""
    if naming == "blank":
        pattern = rng.choice(["ch{}", "col_{}", "Var{}", "Dev1/ai{}", "field{}"])
        return [pattern.format(k + 1) for k in range(len(kinds))]
    trade = TRADES[rng.choice(list(TRADES))]
    pools = dict(zip(("input", "output", "disturbance"), trade, strict=True))
    pools |= {"setpoint": SETPOINTS, "counter": COUNTERS, "constant": "limit;Kp;spare;version", **OTHERS}
    names = []
    for kind in kinds:
        misled = naming == "misleading" and kind in MISLEADING and rng.random() < 0.6
        name = str(rng.choice((MISLEADING if misled else pools)[kind].split(";")))
        name = name.format(rng.choice(pools["output"].split(";")).split(" (")[0])
        names.append(name if name.lower() not in map(str.lower, names) else f"{name} {len(names)}")
    if naming == "misleading" and "input" in kinds and rng.random() < 0.1:  # the headings were mixed up
        first, second = kinds.index("input"), kinds.index("output")
        names[first], names[second] = names[second], names[first]
    return names
