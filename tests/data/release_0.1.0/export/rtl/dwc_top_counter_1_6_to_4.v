// A counter of the popcount tree: sum is the total of the inputs, where each bit of wN weighs N.
// It is one carry chain. The two bits that a cell adds depend on at most six inputs, so they share a LUT.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_counter_1_6_to_4 (
    input  wire [5:0] w1,
    input  wire [0:0] w2,
    output wire [3:0] sum
);

    localparam [31:0] COUNT_5_DIGIT_0 = 32'h96696996;
    localparam [31:0] COUNT_5_DIGIT_1 = 32'h177e7ee8;
    localparam [31:0] COUNT_5_DIGIT_2 = 32'he8808000;

    wire [3:0] a, b;
    assign a[0] = w1[5];
    assign b[0] = COUNT_5_DIGIT_0[{w1[4], w1[3], w1[2], w1[1], w1[0]}];
    assign a[1] = w2[0];
    assign b[1] = COUNT_5_DIGIT_1[{w1[4], w1[3], w1[2], w1[1], w1[0]}];
    assign a[2] = 1'b0;
    assign b[2] = COUNT_5_DIGIT_2[{w1[4], w1[3], w1[2], w1[1], w1[0]}];
    assign a[3] = 1'b0;
    assign b[3] = 1'b0;

    // a + b + carry, as a subtraction: a tool may swap the sides of a sum, and only `a` can bypass the LUT.
    wire carry = 1'b0;
    wire unused_low;
    assign {sum, unused_low} = {a, carry} - ~{b, carry};

endmodule

`default_nettype wire
