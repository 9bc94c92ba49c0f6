//! The parts of the `chainweir` command that its black-box tests share. This is no stable interface.

pub mod lab;
