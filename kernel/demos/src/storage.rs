//! DEMO SPACES, KEYS, PAGING and STORAGE: what keeps jobs apart, and lets them be larger than the machine.

use crate::kit::{LIMIT, Options, Report, Shared, judge, told};
use crate::subject::{Command, ORIGIN, SPARE, Subject, outcome};
use crate::{check, part, say};
use core::cmp::Reverse;
use core::ops::Range;
use core::time::Duration;
use logic::name::Name;
use nucleus::dispatch;
use nucleus::operator::Outcome;
use nucleus::recovery::{Abend, Verdict, protect};
use nucleus::storage::vary::{self, Refused, Standing};
use nucleus::storage::{self, Domain};
use upper_logic::job::COMMON;
use zarch::dat::{PAGE, SEGMENT};
use zarch::key;

/// Long enough for other jobs to come and go.
const PAUSE: Duration = Duration::from_millis(500);

/// DEMO SPACES. The same address is different storage in each job, except in the common area.
pub fn spaces(options: Options) -> Outcome {
    judge(|report| {
        let origin = if options.broken { storage::real_area().start } else { ORIGIN };
        let address = origin + SPARE;
        part!("The same address in two jobs");
        say!(
            "A job is a run of a user's program, and ends with a return code (RC). Its address space has its own tables that translate addresses."
        );
        say!(
            "A job also has a key, which says what storage it may change. Two jobs store at {address:X}, pause, and return what is there."
        );
        if options.broken {
            say!(
                "OFF: they run V=R (virtual equals real), so that their addresses are not translated."
            );
        }
        let twin = Subject { real: options.broken, pause: PAUSE, origin };
        let jobs =
            [111, 222].map(|value| (value, twin.start("TWIN", Command::Store, address, value)));
        let third = Subject { origin, ..Subject::VIRTUAL }.run("THIRD", Command::Fetch, address, 0);
        for (value, job) in jobs {
            let found = outcome(job);
            check!(report, found.returned(value), "the job that stored {value}: {found}");
        }
        check!(report, third.returned(0), "a third, which looked there meanwhile: {third}");

        part!("What a job can reach");
        say!(
            "No job can see the kernel. But the top megabyte of every address space is shared: the common system area."
        );
        say!(
            "That begins with the instruction that ends a task. A job fetches it, and returns it as a number."
        );
        let kernel = zarch::boot::read_only().start;
        let found = Subject::VIRTUAL.run("SPY", Command::Fetch, kernel, 0);
        check!(
            report,
            found.is_protection_abend(),
            "a fetch from the kernel's address {kernel:X}: {found}"
        );
        let found = Subject::VIRTUAL.run("READER", Command::Fetch, COMMON, 0);
        check!(
            report,
            found.returned(0x0A03_0000),
            "a fetch from the common area, at {COMMON:X}: {found}"
        );
    })
}

/// DEMO KEYS. Each page has a storage key, and a program may store only into pages of its own key,
/// unless that is 0.
pub fn keys(options: Options) -> Outcome {
    // IPK (insert PSW key) reads the current key. Without it, this is an operation exception.
    if protect(Name::new("IPK"), key::current, |_| Verdict::Retry).is_err() {
        return Outcome::Skipped("it needs the IPK instruction, which this machine lacks");
    }
    judge(|report| {
        control_program(report, options.broken);
        part!("Keys around the common area");
        say!(
            "Jobs run in key 8. The common area is mapped in their spaces, and only its key 0 protects it."
        );
        for (command, address, what) in [
            (Command::Store, COMMON, "a store"),
            (Command::Fetch, COMMON + PAGE, "a fetch, which is protected too,"),
        ] {
            let found = Subject::VIRTUAL.run("MEDDLER", command, address, 1);
            check!(report, found.is_protection_abend(), "{what} at {address:X}: {found}");
        }
        if storage::real_area().is_empty() {
            say!(
                "The machine has too little storage for jobs whose addresses are not translated, so they are left out."
            );
        } else {
            real_jobs(report);
        }
    })
}

/// Runs a part of the kernel in a key of its own, and checks that it cannot store into the rest.
fn control_program(report: &mut Report, broken: bool) {
    static DOMAIN: Domain<Shared> = Domain::new(Shared::new());
    static KERNEL_DATA: Shared = Shared::new();
    part!("Keys within the kernel");
    say!(
        "Each page has a key from 0 to 15, and so has the running program. It may store only where the two match, unless its own is 0."
    );
    say!(
        "The kernel has keys 0 to 7: it parses jobs' files in key 1, and the operator's commands in key 2. The instruction IPK reads the key."
    );
    if broken {
        say!("OFF: the next part of the kernel is given key 0.");
    }
    DOMAIN.open(if broken { 0 } else { 3 });
    KERNEL_DATA.set(0);
    // SAFETY: the domain has just been opened, and only this task uses it or its data.
    let own_key = unsafe {
        DOMAIN.call(|| {
            (*DOMAIN.data()).set(1);
            key::current()
        })
    };
    // SAFETY: the domain is still open, and the call above has returned.
    let stray_store = || unsafe { DOMAIN.call(|| KERNEL_DATA.set(1)) };
    let stray = protect(Name::new("KEYS"), stray_store, |_| Verdict::Retry);
    check!(
        report,
        own_key == DOMAIN.key(),
        "a part of the kernel stores into its own data; IPK there gives key {own_key}"
    );
    let is_stopped =
        stray.is_err_and(|error| error.code == Abend::PROTECTION) && KERNEL_DATA.get() == 0;
    check!(
        report,
        is_stopped,
        "its store into the rest of the kernel, which has key 0, {}",
        if is_stopped { "is refused" } else { "goes through" }
    );
}

/// Checks that keys alone keep two V=R (virtual equals real) jobs apart.
fn real_jobs(report: &mut Report) {
    let (origin, apart) = (storage::real_area().start, storage::real_area().len() / 2);
    let address = origin + SPARE;
    part!("Keys between jobs");
    say!(
        "A V=R (virtual equals real) job has no translation, and could reach another's storage. So each gets its own key, from 9 to 15."
    );
    say!("One such job keeps 111 at {address:X}.");
    let owner = Subject { real: true, pause: 4 * PAUSE, origin }.start(
        "OWNER",
        Command::Store,
        address,
        111,
    );
    let thief = Subject { real: true, pause: Duration::ZERO, origin: origin + apart };
    for (command, what) in [
        (Command::Fetch, "another fetches from there"),
        (Command::Store, "another stores there"),
        (Command::Write, "another asks the kernel to print it, which fetches in that job's key"),
    ] {
        let found = thief.run("THIEF", command, address, 222);
        check!(report, found.is_protection_abend(), "{what}: {found}");
    }
    let found = outcome(owner);
    check!(report, found.returned(111), "the owner returns what is there: {found}");
}

/// DEMO PAGING. A job uses more pages than the machine has frames, and finds them all intact.
pub fn paging(options: Options) -> Outcome {
    let before = storage::paging();
    let pages = (storage::installed() + 4 * SEGMENT).min(200 * SEGMENT) / PAGE;
    if before.slots < 2 * pages || before.frames >= pages {
        return Outcome::Skipped(
            "it needs a paging volume of twice the storage, and at most 200 MB of storage",
        );
    }
    judge(|report| {
        part!("A job larger than the machine");
        say!(
            "A frame is 4K of real storage, and holds one page of a job. Jobs share {} frames.",
            before.frames
        );
        say!("One job now gets {pages} pages, numbers each, and then checks them all.");
        say!(
            "The hardware marks each frame when it is used, and when it is changed. The pager takes unused ones, and saves changed ones on a disk."
        );
        say!(
            "Hercules can lose the second mark, so the pager also saves any page that the job could have changed."
        );
        if options.broken {
            say!("OFF: the job runs V=R, so that it cannot be paged.");
        }
        let origin = if options.broken { storage::real_area().start } else { ORIGIN };
        let found = Subject { real: options.broken, origin, ..Subject::VIRTUAL }.run(
            "GIANT",
            Command::Sweep,
            pages * PAGE,
            1974,
        );
        check!(report, found.returned(pages as u32), "it returns how many were right: {found}");
        let after = storage::paging();
        let (written, read) =
            (after.pages_out - before.pages_out, after.pages_in - before.pages_in);
        let least = (pages - before.frames) as u64;
        check!(
            report,
            written >= least && read >= least,
            "{written} pages were written to that disk, and {read} read back"
        );
    })
}

/// Of the storage that can be varied, the piece of up to a megabyte that jobs use most.
fn fullest_megabyte() -> Option<Range<usize>> {
    let online = vary::stretches().filter(|(_, standing)| *standing == Standing::Online);
    let pieces = online.flat_map(|(stretch, _)| {
        stretch.clone().step_by(SEGMENT).map(move |start| start..stretch.end.min(start + SEGMENT))
    });
    pieces.min_by_key(|piece| Reverse(vary::frames_in_use(piece.clone())))
}

/// DEMO STORAGE. A job's pages are moved out of some storage, which is then taken away.
pub fn vary(options: Options) -> Outcome {
    let Some(any_range) = fullest_megabyte() else {
        return Outcome::Skipped("the machine has no storage that can be varied");
    };
    let before = storage::paging();
    if before.slots < 2 * before.frames {
        return Outcome::Skipped("it needs a paging volume of twice the storage");
    }
    judge(|report| {
        let pages = before.frames - before.frames / 16;
        part!("Taking storage from under a job");
        say!(
            "A job numbers {pages} pages, which take nearly all the frames. It pauses, and then checks them."
        );
        let job = Subject { pause: 2 * PAUSE, ..Subject::VIRTUAL }.start(
            "TENANT",
            Command::Sweep,
            pages * PAGE,
            1974,
        );
        dispatch::wait_until(LIMIT, || {
            storage::paging().frames_used >= pages - before.frames / 8
                && fullest_megabyte().is_some_and(|range| vary::frames_in_use(range) > 0)
        });
        let range = fullest_megabyte().unwrap_or(any_range);
        let (from, to) = (range.start >> 10, range.end >> 10);
        let in_use = || vary::frames_in_use(range.clone());
        let used = in_use();
        check!(report, used > 0, "{used} frames of {from}K-{to}K are in use");
        if options.broken {
            say!("OFF: the storage is not varied offline.");
        } else {
            let moved = vary::vary_offline(range.clone());
            check!(
                report,
                moved.is_ok(),
                "it is varied offline, once {} frames have been moved out",
                moved.unwrap_or(0)
            );
        }
        let left = in_use();
        let is_offline = vary::stretches().any(|(stretch, standing)| {
            standing == Standing::Offline && stretch.contains(&range.start)
        });
        let is_empty = left == 0 && is_offline;
        check!(
            report,
            is_empty,
            "{left} of its frames are in use; with none, it may be switched off"
        );
        if is_empty {
            say!("It is now filled with rubbish, as if its power had failed.");
            // SAFETY: the storage is offline and has no frame in use, as has just been checked.
            unsafe { (range.start as *mut u8).write_bytes(0xEE, range.len()) };
        }
        let found = outcome(job);
        check!(
            report,
            found.returned(pages as u32),
            "the job returns how many pages were right: {found}"
        );
        let refusal = vary::vary_offline(0..SEGMENT);
        check!(
            report,
            refusal == Err(Refused::Permanent(0)),
            "varying the kernel's own megabyte offline: {}",
            told(&refusal)
        );
        let _ = vary::vary_online(range.clone());
        let is_back = vary::stretches().any(|(stretch, standing)| {
            standing == Standing::Online && stretch.start <= range.start && range.end <= stretch.end
        });
        let frames = storage::paging().frames;
        check!(report, is_back, "varied online again, the pool has {frames} frames");
    })
}
