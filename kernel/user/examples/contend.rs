//! A user's program for the tests of waiting: it holds, awaits or starves things as its arguments say.
#![no_std]
#![no_main]

use core::hint::black_box;
use vs2mp_user::*;

fn compute_for_ever() -> u32 {
    while black_box(true) {}
    0
}

// The arguments are carried out in order.
main!(|arguments| {
    let mut arguments = arguments.skip(1);
    while let Some(what) = arguments.next() {
        let mut resource = || Resource::system_wide(arguments.next().unwrap_or("").as_bytes());
        match what {
            "hold" => core::mem::forget(resource().exclusive()),
            "share" => core::mem::forget(resource().shared()),
            "release" => {
                let name = arguments.next().unwrap_or("");
                // SAFETY: DEQ stores nothing.
                unsafe { machine::call::<48>([name.as_ptr() as usize, name.len(), 4, 0]) };
            }
            "ask" => println!("<{}>", ask("go on?", &mut [0; 100])),
            "say" => write(arguments.next().unwrap_or("")),
            "compute" => _ = compute_for_ever(),
            "attach" => _ = attach(compute_for_ever),
            "queue" => {
                let wanted = resource();
                attach(move || (drop(wanted.exclusive()), 0).1);
                sleep(core::time::Duration::from_millis(2)); // for the subtask to begin its wait
            }
            "wait" => _ = Ecb::new().wait(),
            _ => return 99,
        }
    }
    0
});
