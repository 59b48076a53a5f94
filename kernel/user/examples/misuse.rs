//! Misuses the services in many ways, each under ESTAE, and checks that each gets its answer.
//!
//! It is one of the sweep's programs. It returns the number of the first check that fails, or 0.
//! With the argument `disk`, it only reads a block of disk 0132 that the host has cut off.
#![no_std]
#![no_main]

use core::hint::black_box;
use vs2mp_user::*;

/// What a misuse must come to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Answer {
    Abends(u16),
    Returns(usize),
}
use Answer::*;

const CPU_FAILED: u16 = 0x0F3;
const PROTECTION: u16 = 0x0C4;
/// Addresses that the job does not have, may only read, and may not even read.
const UNMAPPED: usize = 0x1000_0000;
const READ_ONLY: usize = 0x1FF0_0000;
const HIDDEN: usize = 0x1FF0_1000;
const BEYOND: usize = 1 << 40;
const NOT_THERE: usize = usize::MAX;

fn svc<const N: u8>(arguments: [usize; 4]) -> usize {
    // SAFETY: the kernel refuses each address that it might store at.
    unsafe { machine::call::<N>(arguments) }
}

fn text(bytes: &'static [u8]) -> usize {
    bytes.as_ptr().expose_provenance()
}

/// Calls machine code, with `value` in register 2.
fn execute(code: &'static [u16], value: usize) -> usize {
    type Routine = extern "C" fn(usize) -> usize;
    // SAFETY: its first instruction fails.
    let routine = unsafe { core::mem::transmute::<*const u16, Routine>(black_box(code.as_ptr())) };
    routine(value)
}

fn jump_to(address: usize) -> usize {
    execute(&[0x07F2], address) // BR 2
}

/// Gives disk 0130 an operation, an address and a block. The job keeps the disk until its end.
fn excp(operation: usize, address: usize, block: usize) -> usize {
    let handle = svc::<99>([0x130, 0, 0, 0]) & 0xFF;
    svc::<0>([handle, operation, address, block])
}

type Check = (fn() -> usize, Answer);

const CHECKS: &[Check] = &[
    // Program checks.
    (|| execute(&[0x0000], 0), Abends(0x0C1)),
    (|| execute(&[0xAE00, 0x0005], 0), Abends(0x0C2)), // SIGP
    (|| execute(&[0xD200, 0x2000, 0xF000], READ_ONLY), Abends(PROTECTION)), // MVC
    (|| execute(&[0xE300, 0x2000, 0x0004], BEYOND), Abends(PROTECTION)), // LG
    (|| execute(&[0x5800, 0x2000], UNMAPPED), Abends(PROTECTION)), // L
    (|| execute(&[0xFA00, 0x2000, 0x2000], UNMAPPED), Abends(PROTECTION)), // AP
    (|| execute(&[0x4F00, 0x2000], text(&[0xFF; 8])), Abends(0x0C7)), // CVB
    (|| jump_to(UNMAPPED), Abends(PROTECTION)),
    // WAIT and POST.
    (|| svc::<1>([UNMAPPED, 0, 0, 0]), Abends(PROTECTION)),
    (|| svc::<1>([UNMAPPED + 1, 0, 0, 0]), Abends(0x201)),
    (|| svc::<2>([text(b"word") & !3, 0, 0, 0]), Abends(PROTECTION)),
    (|| svc::<2>([BEYOND, 0, 0, 0]), Abends(PROTECTION)),
    // Storage.
    (|| svc::<4>([1 << 30, 0, 0, 0]), Abends(0x80A)),
    (|| svc::<4>([1 << 30, 1, 0, 0]), Returns(0)),
    (|| svc::<5>([UNMAPPED + 1, 4096, 0, 0]), Abends(0xA0A)),
    (|| svc::<5>([BEYOND, 4096, 0, 0]), Abends(PROTECTION)),
    // The operator.
    (|| svc::<35>([UNMAPPED, 5000, 0, 0]), Abends(0xD23)),
    (|| svc::<35>([BEYOND, 4, 0, 0]), Abends(PROTECTION)),
    (|| svc::<35>([text(b"\x01\xFF\n\xC3\xA9"), 5, 0, 0]), Returns(0)),
    (|| svc::<240>([text(b"?"), 1, text(b"word"), 4]), Abends(PROTECTION)),
    (|| svc::<240>([HIDDEN, 1, UNMAPPED, 0]), Abends(PROTECTION)),
    // Subtasks and resources.
    (|| svc::<42>([0, 0, 0, UNMAPPED]), Abends(PROTECTION)),
    (|| svc::<62>([12345, 0, 0, 0]), Abends(0x23E)),
    (|| svc::<56>([UNMAPPED, 4, 0, 0]), Abends(PROTECTION)),
    (|| svc::<56>([text(b"A"), 0, 0, 0]), Abends(0x238)),
    (|| svc::<48>([text(b"A"), 1, 0, 0]), Abends(0x130)),
    (|| svc::<48>([text(b"A"), 1, 1, 0]), Returns(8)),
    (|| svc::<242>([0x80, 0, 0, 0]), Returns(NOT_THERE)),
    // Devices.
    (|| svc::<99>([0x999, 0, 0, 0]), Returns(NOT_THERE)),
    (|| svc::<243>([3, 0, 0, 0]), Abends(0x400)),
    (|| excp(9, UNMAPPED, 0), Abends(0x400)),
    (|| excp(3, text(b"A"), 1), Abends(0x400)),
    (|| excp(1, UNMAPPED, 0), Abends(PROTECTION)),
    (|| excp(2, UNMAPPED, 0), Abends(PROTECTION)),
    (|| excp(2, READ_ONLY, 1 << 20), Returns(4)),
];

/// Makes a check again if its CPU dies under it. None of them is changed by having been made.
fn answer_to(misuse: fn() -> usize) -> Answer {
    loop {
        match estae(misuse) {
            Ok(result) => return Returns(result),
            Err(Abend(CPU_FAILED)) => {}
            Err(Abend(code)) => return Abends(code),
        }
    }
}

fn read_a_lost_block() -> u32 {
    let disk = Disk::allocate(0x132).expect("there is a disk");
    let result = disk.read(disk.blocks() - 1, &mut [0; BLOCK]);
    u32::from(result != Err(IoError::Permanent))
}

main!(|mut arguments| {
    if arguments.nth(1) == Some("disk") {
        return read_a_lost_block();
    }
    let first_wrong = CHECKS.iter().position(|&(misuse, due)| answer_to(misuse) != due);
    first_wrong.map_or(0, |index| index as u32 + 1)
});
