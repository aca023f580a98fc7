// The head, as a table per popcount. For a continuous action it gives the action word;
// for a choice of a discrete action, the rank of its score among that action's scores.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_tables (
    input  wire [7:0] popcount_2,
    output reg  [23:0] tables
);

    // Action 0, "action_0"
    reg [11:0] action_0;
    always @* case (popcount_2[3:0])
        4'd0: action_0 = -12'd512;
        4'd1: action_0 = -12'd384;
        4'd2: action_0 = -12'd256;
        4'd3: action_0 = -12'd128;
        4'd4: action_0 = -12'd1;
        4'd5: action_0 = 12'd127;
        4'd6: action_0 = 12'd255;
        4'd7: action_0 = 12'd383;
        default: action_0 = 12'd511;
    endcase

    // Action 1, "action_1"
    reg [11:0] action_1;
    always @* case (popcount_2[7:4])
        4'd0: action_1 = -12'd2047;
        4'd1: action_1 = -12'd2047;
        4'd2: action_1 = -12'd2047;
        4'd3: action_1 = -12'd2047;
        4'd4: action_1 = -12'd2047;
        4'd5: action_1 = -12'd2036;
        4'd6: action_1 = -12'd2026;
        4'd7: action_1 = -12'd2015;
        default: action_1 = -12'd2004;
    endcase


    always @* tables = {action_1, action_0};

endmodule

`default_nettype wire
