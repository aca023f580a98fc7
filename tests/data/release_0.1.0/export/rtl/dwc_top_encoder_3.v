// Level 3 of the encoder. Each wire is one LUT: a threshold (at_least_*) or a part that several share (part_*).
// A table compares low bits for the few thresholds in its comment. Its higher inputs tell them apart,
// and each threshold heeds it only while the sensor's other bits equal its own.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_encoder_3 (
    input  wire [9:0] sensor_0,
    input  wire [12:0] encoder_2,
    input  wire [14:0] encoder_1,
    input  wire [9:0] sensor_1,
    input  wire [9:0] sensor_3,
    output reg  [19:0] encoder_3
);

    wire at_least_6 = {~sensor_0[9], sensor_0[8:5], encoder_2[0]} >= 6'd5;  // sensor_0[9:0] >= -435
    wire at_least_7 = {~sensor_0[9], sensor_0[8:5], encoder_2[0]} >= 6'd11;  // sensor_0[9:0] >= -330
    wire at_least_12 = {~sensor_0[9], sensor_0[8:5], encoder_2[0]} >= 6'd41;  // sensor_0[9:0] >= 146
    wire at_least_13 = {~sensor_0[9], sensor_0[8:5], encoder_2[0]} >= 6'd47;  // sensor_0[9:0] >= 237
    wire at_least_18 = encoder_2[2] || encoder_2[1] && ({sensor_0[6:4], encoder_1[3]} >= 4'd9 && sensor_0[6:4] < 3'd6);  // sensor_0[9:0] >= -191
    wire at_least_19 = encoder_2[3] || encoder_2[2] && ({sensor_0[6:4], encoder_1[3]} >= 4'd1 && sensor_0[6:4] < 3'd4);  // sensor_0[9:0] >= -121
    wire at_least_20 = encoder_2[4] || encoder_2[3] && ({sensor_0[6:4], encoder_1[3]} >= 4'd13 || sensor_0[6:4] < 3'd3);  // sensor_0[9:0] >= -31
    wire at_least_31 = {~sensor_1[9], sensor_1[8:5], encoder_2[7]} >= 6'd7;  // sensor_1[9:0] >= -393
    wire at_least_33 = {~sensor_1[9], sensor_1[8:5], encoder_2[7]} >= 6'd27;  // sensor_1[9:0] >= -81
    wire at_least_34 = {~sensor_1[9], sensor_1[8:5], encoder_2[7]} >= 6'd33;  // sensor_1[9:0] >= 15
    wire at_least_36 = {~sensor_1[9], sensor_1[8:5], encoder_2[7]} >= 6'd45;  // sensor_1[9:0] >= 221
    wire at_least_47 = 1'd0 || encoder_2[9] && ({sensor_1[6:4], encoder_1[7]} >= 4'd15 || sensor_1[6:4] < 3'd3);  // sensor_1[9:0] >= 506
    wire at_least_53 = {~sensor_3[9], sensor_3[8:5], encoder_2[11]} >= 6'd3;  // sensor_3[9:0] >= -467
    wire at_least_54 = {~sensor_3[9], sensor_3[8:5], encoder_2[11]} >= 6'd21;  // sensor_3[9:0] >= -188
    wire at_least_55 = {~sensor_3[9], sensor_3[8:5], encoder_2[10]} >= 6'd27;  // sensor_3[9:0] >= -93
    wire at_least_56 = {~sensor_3[9], sensor_3[8:5], encoder_2[10]} >= 6'd29;  // sensor_3[9:0] >= -33
    wire at_least_57 = {~sensor_3[9], sensor_3[8:5], encoder_2[10]} >= 6'd31;  // sensor_3[9:0] >= -4
    wire at_least_58 = {~sensor_3[9], sensor_3[8:5], encoder_2[10]} >= 6'd41;  // sensor_3[9:0] >= 133
    wire at_least_59 = {~sensor_3[9], sensor_3[8:5], encoder_2[11]} >= 6'd43;  // sensor_3[9:0] >= 185
    wire at_least_61 = {~sensor_3[9], sensor_3[8:5], encoder_2[11]} >= 6'd63;  // sensor_3[9:0] >= 501

    always @* encoder_3 = {at_least_61, at_least_59, at_least_58, at_least_57, at_least_56, at_least_55, at_least_54, at_least_53,
        at_least_47, at_least_36, at_least_34, at_least_33, at_least_31, at_least_20, at_least_19, at_least_18,
        at_least_13, at_least_12, at_least_7, at_least_6};

    wire unused = &{1'b0, sensor_0, encoder_2, encoder_1, sensor_1, sensor_3};

endmodule

`default_nettype wire
