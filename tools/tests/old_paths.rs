//! Every path that the library has ever made public still compiles.

#![allow(deprecated, unused_imports)]

use vs2mp::bench::{Figures, Kernel as _, Linux, Samples, Trial, floor};
use vs2mp::complex::panel::{Panel as _, System};
use vs2mp::complex::{Complex, Listing, NAP, News as _, Panel, Patience, enter_private_network};
use vs2mp::debuginfo::{DebugInfo, Kernel, Place, Storage, name as _, number, text_of};
use vs2mp::disk::{BLOCKS_PER_MEGABYTE, format, offset_of, open};
use vs2mp::dump::{Dump, Head, build_of};
use vs2mp::job::{JobOptions, News, format_volume, name, printable};
use vs2mp::selftest::{ELF, Line, image, run};
use vs2mp::step::{Milestone, Stepper, Stop, WALKS, Walk, addresses, view::View};
use vs2mp::stress::chaos::{Chaos, Fault, STORAGE_FOR_ORACLES};
use vs2mp::stress::scene::{Action, JOBS, Load, SCENES, Scene, Step};
use vs2mp::stress::sweep::{Sweep, Verdict};
use vs2mp::stress::{Fate, Rig, job::SweptJob};
use vs2mp::timeline::{Arrow, Contention, FORMAT_VERSION, Kind, Span, Table, Time, Timeline};
use vs2mp::{Answer, Config, Console, CpuStatus, Deadline, Event, Failure, Function, Image};
use vs2mp::{IplDevice, Machine, Membership, Message, Program, Psw};
use vs2mp::{SHIPPED_ELF, TemporaryFolder, hex_lines};
