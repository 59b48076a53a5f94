//! A constant for each of Linux's calls, with its number on s390x. `NAMES` has all their names in
//! order of number, with a blank after each. build.rs writes both.
#![allow(dead_code)]

include!(concat!(env!("OUT_DIR"), "/numbers.rs"));
