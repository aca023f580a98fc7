// A counter of the popcount tree: sum is the total of the inputs, where each bit of wN weighs N.
// It is one carry chain. The two bits that a cell adds depend on at most six inputs, so they share a LUT.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_counter_3_to_2 (
    input  wire [2:0] w1,
    output wire [1:0] sum
);

    wire [1:0] a, b;
    assign a[0] = w1[1];
    assign b[0] = w1[0];
    assign a[1] = 1'b0;
    assign b[1] = 1'b0;

    // a + b + carry, as a subtraction: a tool may swap the sides of a sum, and only `a` can bypass the LUT.
    wire carry = w1[2];
    wire unused_low;
    assign {sum, unused_low} = {a, carry} - ~{b, carry};

endmodule

`default_nettype wire
