# Stands in for Vivado: tclsh vivado_recorder.tcl SCRIPT [SETTING VALUE ...]
# Each vendor command is checked against its options in AMD's Tcl reference (UG835), printed and given a plausible effect.
array set world {failing "" setup 1.250 hold 0.110 mode batch waiting raises}
array set world [lrange $argv 1 end]
namespace eval rdi {variable mode $::world(mode)}

# Options that end in "=" take a value. The body sees them in `option`, and the other arguments in `rest`.
proc vendor {name options positionals {body ""}} {
    proc $name args [string map [list @name $name @options $options @positionals $positionals @body $body] {
        puts "CALL\t[join [linsert $args 0 @name] \t]"
        set rest {}
        while {[llength $args]} {
            set args [lassign $args word]
            if {"$word=" in {@options}} {
                set args [lassign $args option($word)]
            } elseif {$word in {@options}} {
                set option($word) 1
            } elseif {[string match -* $word]} {
                error "@name: unknown option $word"
            } else {
                lappend rest $word
            }
        }
        if {[llength $rest] ni {@positionals}} {error "@name: wrong number of arguments: $rest"}
        @body
    }]
}

vendor current_project -quiet 0 {return ""}
vendor create_project {-force -part=} 2 {
    file delete -force [lindex $rest 1]
    file mkdir [lindex $rest 1]
}
vendor add_files {-fileset= -norecurse} 1 {
    # Vivado reads this argument as a list, which is what splits an unprotected path at its spaces.
    foreach path [lindex $rest 0] {
        if {![file isfile $path]} {error "no such file: $path"}
        puts "FILE\t$path"
        if {[file extension $path] eq ".xdc"} {read_constraints $path}
    }
}
vendor set_property {-name= -value= -objects= -dict=} {0 1 3}
vendor current_design {} 0 {return design}
foreach name {get_runs get_filesets get_files get_clocks get_ports} {vendor $name {} 1 {return [lindex $rest 0]}}
vendor launch_runs -jobs= 1
# After a failed run it raises in 2024.1 and 2025.1, and returns in 2021.2.
vendor wait_on_run {} 1 {
    if {[lindex $rest 0] eq $::world(failing) && $::world(waiting) eq "raises"} {
        error {[Common 17-39] 'wait_on_runs' failed due to earlier errors.}
    }
}
vendor open_run {} 1
vendor get_timing_paths {-setup -hold -max_paths=} 0 {
    set kind [expr {[info exists option(-hold)] ? "hold" : "setup"}]
    return [expr {$::world($kind) eq "none" ? "" : $kind}]
}
vendor get_property {} 2 {
    lassign $rest property object
    switch -- $property {
        PROGRESS {return [expr {$object eq $::world(failing) ? "0%" : "100%"}]}
        STATUS {return "design ERROR"}
        DIRECTORY {return runs/$object}
        SLACK {return $::world($object)}
        PERIOD {return $::world(period)}
        LOGIC_LEVELS {return 14}
        default {error "get_property: unknown property $property"}
    }
}
vendor report_utilization -file= 0 {close [open $option(-file) w]}
vendor report_timing_summary {-file= -max_paths= -report_unconstrained} 0 {close [open $option(-file) w]}
vendor report_power -file= 0 {close [open $option(-file) w]}
vendor write_bitstream -force 1 {close [open [lindex $rest 0] w]}

vendor create_clock {-name= -period=} 1 {set ::world(period) $option(-period)}
vendor set_input_delay {-clock= -min -max} 2
vendor set_output_delay {-clock= -min -max} 2
vendor set_max_delay {-datapath_only -from= -to=} 1
vendor set_false_path {-from= -to=} 0

# XDC is not Tcl: it is read by an interpreter that has the constraint commands and nothing else.
proc read_constraints {path} {
    set xdc [interp create -safe]
    foreach name [$xdc eval {info commands}] {$xdc hide $name}
    foreach name {create_clock get_ports set_input_delay set_output_delay set_max_delay set_property
                  set_false_path current_design} {
        $xdc alias $name $name
    }
    set file [open $path]
    $xdc eval [read $file]
    close $file
}

source [lindex $argv 0]
