//! Black-box tests: the built commands, on real namespaces and packets. They need root.

mod attached;
mod bad_input;
mod builtins;
mod control_loop;
mod doctor;
mod failures;
mod flows;
mod host;
mod prices;
mod programs;
mod restarts;
mod rig;
mod simulate;
mod traffic;
