//! Safe wrappers for the service calls of vs2mp.
//!
//! ```ignore
//! #![no_std]
//! #![no_main]
//!
//! vs2mp_user::main!(|mut arguments| {
//!     vs2mp_user::println!("Hello, {}", arguments.nth(1).unwrap_or("world"));
//!     0
//! });
//! ```
#![no_std]

pub mod machine;

mod device;

pub use device::{BLOCK, Disk, IoError, Printer};

use core::ffi::{CStr, c_char};
use core::fmt::{self, Write};
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU32, Ordering};
use core::time::Duration;

/// For the services that store into nothing but what the wrapper has lent them.
fn svc<const N: u8, const COUNT: usize>(arguments: [usize; COUNT]) -> usize {
    let all = [0, 1, 2, 3].map(|n| arguments.get(n).copied().unwrap_or(0));
    // SAFETY: each wrapper passes only addresses that it may have used in that way.
    unsafe {
        if COUNT <= 1 { machine::call_with_one::<N>(all[0]) } else { machine::call::<N>(all) }
    }
}

/// The job's name, and then its arguments.
#[derive(Clone)]
pub struct Arguments(core::slice::Iter<'static, *const c_char>);

impl Arguments {
    /// # Safety
    /// These must be what the kernel passed to the entry point.
    pub unsafe fn new(count: usize, pointers: *const *const c_char) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { core::slice::from_raw_parts(pointers, count) }.iter())
    }
}

impl Iterator for Arguments {
    type Item = &'static str;

    fn next(&mut self) -> Option<&'static str> {
        // SAFETY: the kernel ends each argument with a zero byte.
        self.0
            .next()
            .map(|&text| unsafe { CStr::from_ptr(text) }.to_str().expect("arguments are UTF-8"))
    }
}

/// Defines the entry point, from a `fn(Arguments) -> u32` that gives the return code.
#[macro_export]
macro_rules! main {
    ($main:expr) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn _start(
            count: usize,
            pointers: *const *const core::ffi::c_char,
        ) -> u32 {
            let main: fn($crate::Arguments) -> u32 = $main;
            // SAFETY: only the kernel calls this.
            main(unsafe { $crate::Arguments::new(count, pointers) })
        }
    };
}

/// A panic prints its message, and is abend U0101.
#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    println!("{info}");
    abend(101)
}

/// EXIT: ends the task. The first task's end is the job's.
pub fn exit(code: u32) -> ! {
    loop {
        svc::<3, _>([code as usize]);
    }
}

/// ABEND, with a user code from 0 to 4095.
pub fn abend(code: u16) -> ! {
    loop {
        svc::<13, _>([code.into()]);
    }
}

/// Why a task or an [`estae`] body ended abnormally: a system code such as
/// 0x0C4, or a user code plus 0x1000.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Abend(pub u16);

impl fmt::Display for Abend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.checked_sub(0x1000) {
            Some(user) => write!(f, "U{user:04}"),
            None => write!(f, "{:03X}", self.0),
        }
    }
}

/// ESTAE: runs `body`, and returns if it abends. Its destructors are not run
/// then, so what it had from [`Pages`] or [`Resource`] is kept, and a value
/// pinned on its stack must not be relied on. An abend can come at any
/// instruction, so it may borrow nothing that it could leave half changed.
pub fn estae<T, F: FnOnce() -> T + Copy + 'static>(body: F) -> Result<T, Abend> {
    unsafe extern "C" fn run<T, F: FnOnce() -> T>(call: *mut ()) {
        // SAFETY: `estae` passes this pair, and it is run once.
        unsafe {
            let (body, result) = &mut *call.cast::<(ManuallyDrop<F>, MaybeUninit<T>)>();
            result.write(ManuallyDrop::take(body)());
        }
    }
    let mut call = (ManuallyDrop::new(body), MaybeUninit::<T>::uninit());
    // SAFETY: the result is read only if the body has run to its end.
    unsafe {
        match machine::guard((&raw mut call).cast(), run::<T, F>) {
            0 => Ok(call.1.assume_init()),
            code => Err(Abend(code)),
        }
    }
}

/// WTO: writes up to 4096 bytes, as one or more whole lines.
pub fn write(text: &str) {
    svc::<35, _>([text.as_ptr() as usize, text.len()]);
}

/// Formats a line and writes it. What is beyond 1024 bytes goes on further lines.
#[macro_export]
macro_rules! println {
    ($($text:tt)*) => { $crate::write_formatted(format_args!($($text)*)) };
}

pub fn write_formatted(text: fmt::Arguments<'_>) {
    struct Buffer([u8; 1024], usize);
    impl Buffer {
        fn flush(&mut self) {
            svc::<35, _>([self.0.as_ptr() as usize, core::mem::take(&mut self.1)]);
        }
    }
    impl Write for Buffer {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            for character in text.chars() {
                if self.1 + character.len_utf8() > self.0.len() {
                    self.flush();
                }
                self.1 += character.encode_utf8(&mut self.0[self.1..]).len();
            }
            Ok(())
        }
    }
    let mut buffer = Buffer([0; _], 0);
    let _ = buffer.write_fmt(text);
    buffer.flush();
}

/// WTOR: asks the operator, and waits for the reply.
pub fn ask<'a>(question: &str, reply: &'a mut [u8]) -> &'a str {
    let room = reply.len().min(4096);
    let length = svc::<240, _>([
        question.as_ptr() as usize,
        question.len(),
        reply.as_mut_ptr() as usize,
        room,
    ]);
    str::from_utf8(&reply[..length]).expect("a reply is ASCII")
}

/// TIME: since the start of 1900. It never goes back.
pub fn time() -> Duration {
    let clock = svc::<11, _>([]) as u64;
    // The clock wraps in 2042. Its lower half is the years after that, not those before 1971.
    let wrapped = if clock < 1 << 63 { 1 << 52 } else { 0 };
    Duration::from_micros(wrapped + (clock >> 12))
}

/// STIMER.
pub fn sleep(time: Duration) {
    svc::<47, _>([time.as_micros().try_into().unwrap_or(usize::MAX)]);
}

pub fn yield_now() {
    svc::<241, _>([]);
}

/// The CPU that the task was on a moment ago.
pub fn cpu() -> u8 {
    svc::<242, _>([0]) as u8
}

/// A bit for each CPU that is online; the lowest is CPU 0's.
pub fn online_cpus() -> u8 {
    (svc::<242, _>([0]) >> 8) as u8
}

/// Binds the task to the CPUs in `mask`, and tells whether any of them is online. 0xFF unbinds it.
pub fn set_affinity(mask: u8) -> bool {
    mask != 0 && svc::<242, _>([mask.into()]) != usize::MAX
}

/// An event control block. One task at a time may wait on it.
#[derive(Default)]
#[repr(transparent)]
pub struct Ecb(AtomicU32);

impl Ecb {
    pub const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// WAIT: returns the code that it has been posted with, and makes it ready for another post.
    pub fn wait(&self) -> u32 {
        svc::<1, _>([self.0.as_ptr() as usize]);
        self.0.swap(0, Ordering::AcqRel) % (1 << 30)
    }

    /// POST, with a code of 30 bits.
    pub fn post(&self, code: u32) {
        svc::<2, _>([self.0.as_ptr() as usize, code as usize]);
    }
}

/// Storage from GETMAIN, given back when it is dropped. A page takes no real storage until it is touched.
pub struct Pages {
    address: usize,
    words: usize,
}

impl Pages {
    /// So many doublewords of zeros, or `None` if there is no room.
    pub fn new(words: usize) -> Option<Self> {
        let address = svc::<4, _>([words.checked_mul(8)?, 1]);
        (address != 0).then(|| Self { address, words })
    }

    /// Keeps the storage for good, for tasks to share.
    pub fn leak(self) -> &'static mut [u64] {
        let pages = ManuallyDrop::new(self);
        // SAFETY: the storage is never freed now, and nothing else refers to it.
        unsafe { core::slice::from_raw_parts_mut(pages.address as *mut u64, pages.words) }
    }
}

impl Deref for Pages {
    type Target = [u64];

    fn deref(&self) -> &[u64] {
        // SAFETY: the storage is this value's.
        unsafe { core::slice::from_raw_parts(self.address as *const u64, self.words) }
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u64] {
        // SAFETY: as above.
        unsafe { core::slice::from_raw_parts_mut(self.address as *mut u64, self.words) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        svc::<5, _>([self.address, 8 * self.words]);
    }
}

/// A subtask. If it is dropped without being joined, it runs on, and its stack is never freed.
pub struct Task {
    number: usize,
    ended: *const Ecb,
    stack: ManuallyDrop<Pages>,
}

/// ATTACH: runs `body` as a new task, on a stack of 32K.
pub fn attach<F: FnOnce() -> u32 + Send + 'static>(body: F) -> Task {
    unsafe extern "C" fn run<F: FnOnce() -> u32>(body: *mut F) -> u32 {
        // SAFETY: `attach` put the closure there, for this task alone.
        unsafe { body.read()() }
    }
    // The closure and the ECB lie above the stack.
    let stack = Pages::new((32 << 10) / 8 + size_of::<F>() + align_of::<F>())
        .expect("there is storage for a stack");
    let ended = stack.address + 8 * stack.words - 8;
    let place = (ended - size_of::<F>()) & !(align_of::<F>() - 1);
    // SAFETY: the place is aligned, and inside the new storage.
    unsafe { (place as *mut F).write(body) };
    let number = svc::<42, _>([run::<F> as *const () as usize, place, place, ended]);
    Task { number, ended: ended as *const Ecb, stack: ManuallyDrop::new(stack) }
}

impl Task {
    /// Waits for its end, and gives the low 29 bits of its return code.
    pub fn join(self) -> Result<u32, Abend> {
        // SAFETY: the ECB is in the stack's storage, which is still there.
        let code = unsafe { &*self.ended }.wait();
        self.detach();
        if code >> 29 == 0 { Ok(code) } else { Err(Abend(code as u16)) }
    }

    /// DETACH: ends it, with no destructors run, if it has not ended.
    pub fn detach(self) {
        svc::<62, _>([self.number]);
        drop(ManuallyDrop::into_inner(self.stack));
    }
}

/// Something that tasks take turns at, known by a name of 1 to 32 bytes.
#[derive(Clone, Copy)]
pub struct Resource<'a> {
    name: &'a [u8],
    scope: usize,
}

/// Proves that the task has a resource. Dropping it is DEQ.
#[must_use]
pub struct Held<'a>(Resource<'a>, PhantomData<*const ()>);

impl<'a> Resource<'a> {
    /// Among the tasks of this job.
    pub const fn new(name: &'a [u8]) -> Self {
        Self { name, scope: 0 }
    }

    /// Among all jobs.
    pub const fn system_wide(name: &'a [u8]) -> Self {
        Self { name, scope: 4 }
    }

    fn enq(self, flags: usize) -> Option<Held<'a>> {
        (svc::<56, _>([self.name.as_ptr() as usize, self.name.len(), self.scope | flags]) == 0)
            .then(|| Held(self, PhantomData))
    }

    /// ENQ: waits until the task has it alone.
    pub fn exclusive(self) -> Held<'a> {
        self.enq(0).expect("an unconditional ENQ returns only with the resource")
    }

    /// ENQ: waits until no task has it, or is ahead in asking for it, exclusively.
    pub fn shared(self) -> Held<'a> {
        self.enq(2).expect("an unconditional ENQ returns only with the resource")
    }

    /// As [`Resource::exclusive`], but gives `None` rather than wait.
    pub fn try_exclusive(self) -> Option<Held<'a>> {
        self.enq(1)
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        svc::<48, _>([self.0.name.as_ptr() as usize, self.0.name.len(), self.0.scope]);
    }
}
