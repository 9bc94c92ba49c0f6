//! The built-in functions. `inspect` is a process; the others are rules in their namespace's kernel.

pub mod inspect;
mod payload;
pub mod rules;
