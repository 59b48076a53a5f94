//! The emulator's floor: for each benchmark, a bare loop of just the instructions that it needs.
//!
//! It is no kernel. It runs on CPUs 0 and 1, with DAT off, and prints by SCLP.
#![no_std]
#![no_main]

use bench::{churn, meter};
use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};
use logic::ebcdic;
use logic::line::Line;
use logic::message::Id;
use logic::wait::WaitCode;
use upper_logic::job::CARD;
use upper_logic::link::{Header, Kind, MOST_BYTES, MOST_CARDS, PUNCH, Stream};
use zarch::channel::{Ccw, Irb, Subchannel};
use zarch::control::{self, Cr0};
use zarch::interruption::{self, Context, Handler, SaveArea};
use zarch::lowcore::{self, Lowcore, PrefixArea};
use zarch::psw::{self, Mask, Psw};
use zarch::sclp::{Command, Sccb};
use zarch::sigp::{self, Order, Reply};
use zarch::stack::Stack;
use zarch::{boot, float};

const BATCHES: u64 = 16;
const PEER: u16 = 1;

static AREAS: [PrefixArea; 2] = [const { PrefixArea::zeroed() }; _];
static STACKS: [Stack<8192>; 2] = [const { Stack::zeroed() }; _];
static PEER_IS_UP: AtomicBool = AtomicBool::new(false);
static PEER_COUNT: AtomicU64 = AtomicU64::new(0);

/// What only CPU 0 uses.
struct Own<T>(UnsafeCell<T>);
// SAFETY: as its name says.
unsafe impl<T> Sync for Own<T> {}

#[unsafe(no_mangle)]
extern "C" fn zarch_main() -> ! {
    set_up(0, return_at_once);
    boot::refuse_strays(WaitCode::NotOnline as u16);
    service_call(Command::WriteEventMask, Sccb::prepare_line_mode);
    print(Id::Ready, format_args!("the floor is running"));

    // SAFETY: both handlers keep every register.
    let call = || unsafe { interruption::supervisor_call::<0>(0) };
    measure("svc", 300_000, call);
    set_up(0, switch_and_return);
    measure("switch", 70_000, call);
    measure("vary", 200, || start_peer(peer_waits));

    set_up(0, end_wait);
    let round_trip = || {
        signal(PEER, Order::ExternalCall);
        // SAFETY: the handler carries on from here, disabled.
        unsafe { psw::set_mask(Mask::WAIT | Mask::EXTERNAL) };
    };
    measure("wake", 1200, round_trip);

    signal(PEER, Order::InitialCpuReset);
    measure("churn1", 2000, churn);
    start_peer(peer_churns);
    let tell = |own| print(Id::Count, format_args!("churn2 {}", own + PEER_COUNT.load(Relaxed)));
    meter(BATCHES, 2000, tell, churn);
    signal(PEER, Order::InitialCpuReset);
    measure_stream();

    print(Id::Ended, format_args!("all is measured"));
    psw::halt(WaitCode::EndOfDay as u16)
}

fn measure(name: &str, size: u64, work: impl FnMut()) {
    meter(BATCHES, size, |count| print(Id::Count, format_args!("{name} {count}")), work);
}

/// Punches full pieces of output, by the channel program that the link has, if there is a link.
fn measure_stream() {
    type Program = ([Ccw; MOST_CARDS], [[u8; CARD]; MOST_CARDS]);
    static PROGRAM: Own<Program> = Own(UnsafeCell::new(([Ccw::NONE; _], [[0; _]; _])));
    static IRB: Irb = Irb::new();
    const WRITE: u8 = 0x01;
    /// In control register 6, this allows the interruptions of subclass 0.
    const SUBCLASS_0: u64 = 1 << 31;

    let is_punch = |it: &Subchannel| it.describe().is_some_and(|(number, _)| number == PUNCH);
    let Some(punch) = Subchannel::all().find(is_punch) else { return };
    punch.set_enabled(true);
    // SAFETY: this is the only use of it.
    let (ccws, cards) = unsafe { &mut *PROGRAM.0.get() };
    let header =
        Header { kind: Kind::Bytes(Stream::Output), job: 1, offset: 0, length: MOST_BYTES };
    cards[0][..Header::BYTES].copy_from_slice(&header.to_bytes());
    for (n, card) in cards.iter().enumerate() {
        ccws[n] = Ccw::new(WRITE, card).chained(n + 1 < MOST_CARDS);
    }
    measure("stream", 150, || {
        // SAFETY: the program is static. The handler carries on from the wait, disabled.
        unsafe {
            control::set::<6>(SUBCLASS_0);
            punch.start(ccws.as_ptr(), 0);
            psw::set_mask(Mask::WAIT | Mask::IO);
        }
        punch.test(&IRB);
    });
}

fn set_up(cpu: usize, handler: Handler) {
    // SAFETY: each CPU has its own area and stack, and is disabled.
    unsafe {
        lowcore::set_prefix(&AREAS[cpu]);
        interruption::install(Lowcore::OWN, |_| handler, Mask::empty(), [STACKS[cpu].top(); 3]);
        control::set::<0>((Cr0::EXTERNAL_CALL | Cr0::ALL_FLOATING_POINT_REGISTERS).bits());
    }
}

extern "C" fn return_at_once() -> ! {
    // SAFETY: the frame is as the interruption left it.
    unsafe { interruption::resume(SaveArea::Normal) }
}

/// Saves and loads all that belongs to a task and its address space.
extern "C" fn switch_and_return() -> ! {
    static TASK: Own<(Context, float::Registers)> =
        Own(UnsafeCell::new((Context::ZERO, float::Registers::ZERO)));
    // SAFETY: it puts back what it has saved, and DAT is off.
    unsafe {
        let ((frame, registers), own) =
            (&mut *TASK.0.get(), Lowcore::OWN.context(SaveArea::Normal));
        Context::copy(own, frame);
        registers.store();
        registers.load();
        control::set::<1>(0);
        Context::copy(frame, own);
        interruption::resume(SaveArea::Normal)
    }
}

extern "C" fn end_wait() -> ! {
    // SAFETY: the frame is this handler's, and is that of a wait.
    unsafe {
        (*Lowcore::OWN.context(SaveArea::Normal)).psw.mask = Mask::ADDRESSING_64;
        interruption::resume(SaveArea::Normal)
    }
}

fn signal(cpu: u16, order: Order) {
    // SAFETY: the peer holds nothing, and is restarted only once it is invited.
    while unsafe { sigp::signal(cpu, order, 0) } == Reply::Busy {
        zarch::diagnose::yield_host();
    }
}

fn start_peer(entry: extern "C" fn() -> !) {
    signal(PEER, Order::InitialCpuReset);
    signal(PEER, Order::Sense);
    PEER_IS_UP.store(false, Release);
    // SAFETY: the stack is the peer's.
    unsafe { boot::invite(PEER, STACKS[1].top(), entry) };
    signal(PEER, Order::Restart);
    while !PEER_IS_UP.load(Acquire) {
        zarch::diagnose::yield_host();
    }
}

extern "C" fn peer_waits() -> ! {
    extern "C" fn answer() -> ! {
        signal(0, Order::ExternalCall);
        wait()
    }
    fn wait() -> ! {
        // SAFETY: the handler is installed.
        unsafe { Psw::new(Mask::WAIT | Mask::EXTERNAL, 0).load() }
    }
    set_up(1, answer);
    PEER_IS_UP.store(true, Release);
    wait()
}

extern "C" fn peer_churns() -> ! {
    PEER_IS_UP.store(true, Release);
    loop {
        churn();
        PEER_COUNT.store(PEER_COUNT.load(Relaxed) + 1, Relaxed);
    }
}

fn service_call(command: Command, prepare: impl FnOnce(&mut Sccb)) {
    static SCCB: Own<Sccb> = Own(UnsafeCell::new(Sccb::EMPTY));
    // SAFETY: the block is static, and the CPU is disabled.
    unsafe {
        let sccb = &mut *SCCB.0.get();
        prepare(sccb);
        while !sccb.call(command) {
            interruption::window(Cr0::SERVICE_SIGNAL);
        }
    }
}

fn print(id: Id, text: core::fmt::Arguments<'_>) {
    let line = Line::format(format_args!("{} {text}", id.as_str()));
    let line: Line = line.as_bytes().iter().copied().map(ebcdic::from_ascii).collect();
    service_call(Command::WriteEvent, |sccb| sccb.prepare_message(line.as_bytes()));
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    psw::halt(WaitCode::Panic as u16)
}
