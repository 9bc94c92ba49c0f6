//! The mathematics behind the policies. Nothing here does I/O, reads a clock or knows a name.

pub mod backpressure;
pub mod shares;
pub mod statistics;
pub mod thresholds;
