//! A user's program for the tests. Its first argument says what to do, which is mostly something wrong.
#![no_std]
#![no_main]

use core::hint::black_box;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::time::Duration;
use vs2mp_user::*;

fn raw<const N: u8>(arguments: [usize; 4]) -> usize {
    // SAFETY: none. What the kernel makes of it is the test.
    unsafe { machine::call::<N>(arguments) }
}

/// Calls machine code, with `value` in register 2.
fn execute(code: &[u16], value: u64) -> u64 {
    // SAFETY: the code ends with BR 14, and changes only registers that compiled code does not use.
    unsafe {
        core::mem::transmute::<*const u16, extern "C" fn(u64) -> u64>(black_box(code.as_ptr()))(
            value,
        )
    }
}

fn recurse(depth: u64) -> u64 {
    let padding = [depth; 32];
    if black_box(true) { recurse(black_box(&padding)[0] + 1) + black_box(padding[1]) } else { 0 }
}

/// Keeps a value in floating-point register 9 and access register 5 while others run.
fn keep_registers(mine: u64, rounds: usize) -> u32 {
    execute(&[0xB3C1, 0x0092, 0xB24E, 0x0052, 0x07FE], mine); // LDGR 9,2; SAR 5,2
    let lost = |_: &usize| {
        yield_now();
        execute(&[0xB3CD, 0x0029, 0x07FE], 0) != mine
            || execute(&[0xB24F, 0x0025, 0x07FE], 0) != mine // LGDR; EAR
    };
    (0..rounds).filter(lost).count() as u32
}

/// Has four tasks keep their registers, `rounds` at a time, until the operator replies.
fn keep_registers_until_reply(rounds: usize) -> u32 {
    static HAS_REPLY: AtomicBool = AtomicBool::new(false);
    let keep = move |mine| loop {
        let lost = keep_registers(mine, rounds);
        if lost != 0 || HAS_REPLY.load(Acquire) {
            return lost;
        }
    };
    let tasks = [1, 2, 3, 4].map(|mine| attach(move || keep(mine)));
    ask("enough?", &mut [0; 8]);
    HAS_REPLY.store(true, Release);
    tasks.into_iter().map(|task| task.join().unwrap_or(1)).sum()
}

/// Counts up in each of so many pages, `rounds` times, with `pause` after the first.
/// Returns whether any page then has the wrong count.
fn circle(count: usize, rounds: usize, pause: impl Fn()) -> u32 {
    let mut pages = Pages::new(count * 512).expect("there is storage");
    for round in 0..rounds {
        pages.chunks_mut(512).zip(1..).for_each(|(page, n)| *black_box(&mut page[511]) += n);
        if round == 0 {
            pause();
        }
    }
    pages.chunks(512).zip(1..).any(|(page, n)| page[511] != n * rounds as u64).into()
}

extern "C" fn idle() -> u32 {
    Ecb::new().wait()
}

/// Makes all the subtasks that it can, and keeps them. A greedy one first takes all the storage.
fn attach_all(is_greedy: bool) {
    let stacks = Pages::new(1 << 13).expect("there is storage").leak().as_ptr() as usize;
    while is_greedy && Pages::new(1 << 13).map(Pages::leak).is_some() {}
    let attach = move |n: usize| raw::<42>([idle as *const () as usize, 0, stacks + 512 * n, 0]);
    let count = (1..128).take_while(|&n| estae(move || attach(n)).is_ok()).count();
    println!("{count} subtasks");
    idle();
}

/// Says which doubleword each of the first blocks of disk 0130 is full of.
fn read_blocks(count: usize) {
    let disk = Disk::allocate(0x130).expect("there is a disk");
    let mut data = [0; BLOCK];
    for block in 0..count {
        disk.read(block, &mut data).expect("the block can be read");
        let words: &[[u8; 8]] = data.as_chunks().0;
        assert!(words.iter().all(|word| *word == words[0]));
        println!("block {block} is full of {}.", u64::from_be_bytes(words[0]));
    }
}

/// Frees the printer while four subtasks print. Returns how many of their lines are refused.
fn free_early() -> u32 {
    static BEGUN: AtomicU32 = AtomicU32::new(0);
    let printer = Printer::allocate().expect("there is a printer");
    let print = move || {
        BEGUN.fetch_add(1, AcqRel);
        let is_refused = printer.print("line") == Err(IoError::NotReady);
        if is_refused {
            println!("a line is refused");
        }
        is_refused.into()
    };
    let tasks = [(); 4].map(|()| attach(print));
    while BEGUN.load(Acquire) < 4 {
        sleep(Duration::from_millis(1));
    }
    ask("free it?", &mut [0; 8]);
    printer.free();
    tasks.into_iter().flat_map(Task::join).sum()
}

/// Calls every service that returns, with arguments from a seeded generator, under ESTAE.
fn fuzz(mut seed: u64) -> u32 {
    let own = Pages::new(2048).expect("there is storage").leak().as_ptr() as usize;
    let mut random = || {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (seed >> 33) as usize
    };
    let mut abends = 0;
    for _ in 0..1500 {
        let bases = [
            0,
            0,
            0,
            own,
            own + 16380,
            0x10000,
            0x1FF0_0000,
            0x1FF0_1000,
            1 << 29,
            1 << 63,
            usize::MAX - 7,
        ];
        let arguments = [(); 4].map(|()| bases[random() % bases.len()].wrapping_add(random() % 8));
        let calls = [
            raw::<2>, raw::<4>, raw::<5>, raw::<11>, raw::<35>, raw::<48>, raw::<62>, raw::<99>,
            raw::<242>, raw::<0>, raw::<243>,
        ];
        let call = calls[random() % calls.len()];
        abends += u32::from(estae(move || call(arguments)).is_err());
    }
    println!("{abends} of 1500 calls were refused");
    0
}

main!(|mut arguments| {
    let what = arguments.nth(1).unwrap_or("");
    let rest = arguments.clone();
    let hex = |text| usize::from_str_radix(text, 16).expect("hex");
    let (first, forever) =
        (if what == "say" { 0 } else { arguments.next().map_or(0, hex) }, || Ecb::new().wait());
    match what {
        "exit" => return first as u32,
        "say" => rest.for_each(write),
        "ask" => println!("<{}>", ask("what?", &mut [0; 100])),
        // SAFETY: none.
        "store" => unsafe { (first as *mut u8).write_volatile(1) },
        // SAFETY: none.
        "fetch" => _ = unsafe { (first as *const u8).read_volatile() },
        // SAFETY: none.
        "store-code" => unsafe { (recurse as *mut u8).write_volatile(1) },
        "privileged" => _ = execute(&[0xAE00, 0x0005, 0x07FE], 0), // SIGP
        "check-stop" => _ = execute(&[0x8300, 0x0FF0, 0x07FE], 0),
        "dispatcher" => _ = raw::<255>([0; 4]),
        "recurse" => _ = black_box(recurse(0)),
        "recurse-subtask" => {
            return attach(|| recurse(0) as u32).join().err().map_or(0, |abend| abend.0.into());
        }
        "panic" => panic!("on purpose"),
        "wto" => _ = raw::<35>([first, 4, 0, 0]),
        "wtor" => _ = raw::<240>([what.as_ptr() as usize, 1, first, 4]),
        "wait" => _ = raw::<1>([first, 0, 0, 0]),
        "post" => _ = raw::<2>([first, 0, 0, 0]),
        "enq" => _ = raw::<56>([first, 4, 0, 0]),
        "deq" => _ = raw::<48>([first, 4, 0, 0]),
        "attach" => _ = raw::<42>([recurse as *const () as usize, 0, 0, first]),
        "freemain" => _ = raw::<5>([first, 4096, 0, 0]),
        "estae" => {
            raw::<60>([first, 0, 1 << 20, 0]);
            abend(1)
        }
        "loop" => while black_box(true) {},
        "idle" => _ = forever(),
        // LHI 1,1; SAR 2,1; SAC to access-register mode; L 1,0(2)
        "secondary" => {
            _ = execute(&[0xA718, 1, 0xB24E, 0x21, 0xB219, 0x200, 0x5810, 0x2000, 0x07FE], 0)
        }
        "flood" => (0..u64::MAX).for_each(|n: u64| println!("line {n}")),
        "count" => (0..first).for_each(|n| println!("line {n}")),
        // Calls ALLOCATE, FREE or EXCP with the next four numbers, and so on.
        "svc" => {
            let mut service = Some(first);
            while let Some(which) = service {
                let call = match which {
                    0x63 => raw::<99>,
                    0xF3 => raw::<243>,
                    _ => raw::<0>,
                };
                call([(); 4].map(|()| arguments.next().map_or(0, hex)));
                service = arguments.next().map(hex);
            }
        }
        "getmain" => (0..u64::MAX).for_each(|_: u64| _ = raw::<4>([1 << 20, 0, 0, 0])),
        "attach-forever" => {
            let stacks = Pages::new(1 << 20).expect("there is storage").leak().as_ptr() as usize;
            (1..usize::MAX)
                .for_each(|n| _ = raw::<42>([idle as *const () as usize, 0, stacks + 4096 * n, 0]));
        }
        "attach-all" => attach_all(first != 0),
        "churn" => (0..5000)
            .for_each(|n| Pages::new(8192 + n).expect("freed storage is used again")[0] = 1),
        "hold" => {
            core::mem::forget(Resource::system_wide(b"GATE").exclusive());
            assert!(
                attach(|| Resource::system_wide(b"GATE").try_exclusive().is_some().into()).join()
                    == Ok(0)
            );
            println!("held");
            if first != 0 {
                forever();
            }
        }
        "crowd" => {
            let tasks =
                [(); 9].map(|()| attach(|| (drop(Resource::system_wide(b"GATE").shared()), 1).1));
            println!("gathered");
            return 9 - tasks.into_iter().flat_map(Task::join).sum::<u32>();
        }
        "registers" => {
            let tasks = [1, 2, 3, 4].map(|mine| attach(move || keep_registers(mine, first)));
            return tasks.into_iter().map(|task| task.join().unwrap_or(1)).sum();
        }
        "registers-until-reply" => return keep_registers_until_reply(first),
        "fill" => return circle(first, 2, || _ = ask("filled; check?", &mut [0; 8])),
        "circle" => {
            let start = || drop(Resource::system_wide(b"GATE").shared());
            return circle(first, arguments.next().map_or(0, hex), || {
                (println!("ready"), start()).1
            });
        }
        "read" => read_blocks(first),
        "free-early" => return free_early(),
        "hop" => {
            let wrong = |&to: &u8| {
                online_cpus() >> to & 1 != u8::from(set_affinity(1 << to) && cpu() == to)
            };
            return (0..8).filter(wrong).count() as u32;
        }
        "where" => (sleep(Duration::from_millis(1)), println!("on CPU {}", cpu())).1,
        "fuzz" => return fuzz(first as u64),
        _ => return 99,
    }
    0
});
