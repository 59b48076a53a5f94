//! Lines of text, and the service processor that prints them.

use crate::patience;
use core::cell::UnsafeCell;
use core::fmt;
use logic::ebcdic;
use zarch::control::Cr0;
use zarch::sclp::{Command, Sccb};
use zarch::{interruption, psw};

/// A line of ASCII. What does not fit is dropped.
pub struct Text {
    bytes: [u8; 200],
    length: usize,
}

impl Text {
    pub fn format(text: fmt::Arguments<'_>) -> Self {
        let mut line = Self { bytes: [0; _], length: 0 };
        let _ = fmt::write(&mut line, text);
        line
    }
}

impl fmt::Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (place, byte) in self.bytes[self.length..].iter_mut().zip(text.bytes()) {
            *place = byte;
            self.length += 1;
        }
        Ok(())
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(str::from_utf8(&self.bytes[..self.length]).unwrap_or("?"))
    }
}

pub fn open() {
    if call(Command::WriteEventMask, Sccb::prepare_line_mode, |_| ()).is_none() {
        psw::halt(crate::NO_CONSOLE);
    }
}

pub fn print(text: fmt::Arguments<'_>) {
    let Text { bytes, length } = Text::format(text);
    let line = &bytes.map(ebcdic::from_ascii)[..length];
    if call(Command::WriteEvent, |sccb| sccb.prepare_message(line), |_| ()).is_none() {
        psw::halt(crate::NO_CONSOLE);
    }
}

/// The size of main storage, if the service processor will tell.
pub fn storage_bytes() -> Option<usize> {
    let read = |command| call(command, Sccb::prepare_read, Sccb::storage_bytes);
    read(Command::ReadInfoForced).or_else(|| read(Command::ReadInfo)).filter(|&bytes| bytes > 0)
}

fn call<T>(
    command: Command,
    prepare: impl FnOnce(&mut Sccb),
    read: impl FnOnce(&Sccb) -> T,
) -> Option<T> {
    struct Block(UnsafeCell<Sccb>);
    // SAFETY: only the IPL CPU uses it.
    unsafe impl Sync for Block {}
    static BLOCK: Block = Block(UnsafeCell::new(Sccb::EMPTY));

    // SAFETY: calls do not nest, unless a program check has abandoned the outer one.
    let (sccb, mut started) = (unsafe { &mut *BLOCK.0.get() }, false);
    prepare(sccb);
    let has_ended = || {
        // SAFETY: the block is static, and the CPU is disabled, with its handlers installed.
        unsafe {
            started = started || sccb.call(command);
            interruption::window(Cr0::SERVICE_SIGNAL);
        }
        sccb.has_response()
    };
    patience::until("the service processor", has_ended).ok()?;
    sccb.succeeded().then(|| read(sccb))
}
