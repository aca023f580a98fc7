// A Differentiable Weightless Controller, written by sb3-dwc.
// Integer sensor words in, action words out. A word stands for word * scale + offset.
//
// Takes one observation per clock; out_valid and action follow 2 cycle(s) later.
// rst is synchronous and active high. It clears out_valid only.
//
// obs[9:0]         "free_0": signed, scale 0.037038834, offset 0
// obs[19:10]       "free_1": signed, scale 0.0889162016, offset 101325.142
// obs[29:20]       "free_2": signed, scale 0.0136986301, offset 7
// obs[39:30]       "level_0": signed, scale 0.00195694716, offset 0
// obs[41:40]       "mode_0": unsigned, scale 1, offset 0
// action[11:0]     "action_0": signed, scale 0.000488519785, offset 0
// action[23:12]    "action_1": signed, scale 0.00586223742, offset 12

`default_nettype none

module dwc_top (
    input  wire clk,
    input  wire rst,
    input  wire in_valid,
    input  wire [41:0] obs,
    output wire out_valid,
    output wire [23:0] action
);

    wire [9:0] sensor_0 = obs[9:0];
    wire [9:0] sensor_1 = obs[19:10];
    wire [9:0] sensor_3 = obs[39:30];
    wire [1:0] sensor_4 = obs[41:40];

    wire [14:0] encoder_1;
    dwc_top_encoder_1 u_encoder_1 (.sensor_0(sensor_0), .sensor_1(sensor_1), .sensor_3(sensor_3), .sensor_4(sensor_4), .encoder_1(encoder_1));

    wire [12:0] encoder_2;
    dwc_top_encoder_2 u_encoder_2 (.encoder_1(encoder_1), .sensor_0(sensor_0), .sensor_1(sensor_1), .sensor_3(sensor_3), .encoder_2(encoder_2));

    wire [19:0] encoder_3;
    dwc_top_encoder_3 u_encoder_3 (.sensor_0(sensor_0), .encoder_2(encoder_2), .encoder_1(encoder_1), .sensor_1(sensor_1), .sensor_3(sensor_3),
        .encoder_3(encoder_3));

    wire [10:0] encoder_4;
    dwc_top_encoder_4 u_encoder_4 (.sensor_0(sensor_0), .encoder_1(encoder_1), .encoder_3(encoder_3), .encoder_2(encoder_2), .sensor_1(sensor_1),
        .encoder_4(encoder_4));

    wire [4:0] encoder_5;
    dwc_top_encoder_5 u_encoder_5 (.sensor_0(sensor_0), .encoder_1(encoder_1), .encoder_4(encoder_4), .encoder_2(encoder_2), .sensor_1(sensor_1),
        .encoder_3(encoder_3), .encoder_5(encoder_5));

    wire [14:0] layer_1;
    dwc_top_layer_1 u_layer_1 (.encoder_2(encoder_2), .encoder_4(encoder_4), .encoder_5(encoder_5), .encoder_3(encoder_3),
        .encoder_1(encoder_1), .layer_1(layer_1));

    // ---- Clock edge 1 ----
    reg [19:0] encoder_3_q1;
    reg [14:0] layer_1_q1;
    always @(posedge clk) begin
        encoder_3_q1 <= encoder_3 & 20'h00200;
        layer_1_q1 <= layer_1;
    end

    wire [3:0] popcount_1;
    dwc_top_popcount_1 u_popcount_1 (.layer_1(layer_1_q1), .popcount_1(popcount_1));

    wire [7:0] popcount_2;
    dwc_top_popcount_2 u_popcount_2 (.layer_1(layer_1_q1), .popcount_1(popcount_1), .encoder_3(encoder_3_q1), .popcount_2(popcount_2));

    wire [23:0] tables;
    dwc_top_tables u_tables (.popcount_2(popcount_2), .tables(tables));

    // ---- Clock edge 2 ----
    reg [23:0] tables_q2;
    always @(posedge clk) begin
        tables_q2 <= tables;
    end

    assign action = tables_q2[23:0];

    reg [1:0] valid;
    always @(posedge clk) valid <= rst ? 2'd0 : {valid[0:0], in_valid};
    assign out_valid = valid[1];

    wire unused = &{1'b0, obs};

endmodule

`default_nettype wire
