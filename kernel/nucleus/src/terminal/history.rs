//! The latest messages, cut into the screen's rows, for the operator to scroll through.

use super::panel::{COLUMNS, MESSAGE_ROWS};
use logic::line::Line;
use supervisor::console::copies::{self, COPIES};
use supervisor::lock::{Level, SpinLock};
use upper_logic::wrap;

/// Eight screens of messages are kept.
pub const KEPT_ROWS: usize = 8 * MESSAGE_ROWS;
/// Where a message's id, such as VMP086E, has the letter that says how serious it is.
const SEVERITY_COLUMN: usize = 6;
/// A message's later rows begin under its text, and not under its id.
const INDENT: usize = 8;

/// One row of a message.
#[derive(Clone, Copy)]
pub struct Row {
    pub is_bright: bool,
    /// On the screen, the first column is taken by the row's attribute.
    pub text: [u8; COLUMNS - 1],
}

/// A ring, in which each new row takes the place of the oldest.
struct History {
    rows: [Row; KEPT_ROWS],
    /// How many rows there have ever been.
    count: usize,
    /// How many there had been when the operator last cleared the screen.
    erased: usize,
}

static HISTORY: SpinLock<History> = SpinLock::repaired_by(
    Level::TpDncb,
    History { rows: [Row { is_bright: false, text: [0; _] }; _], count: 0, erased: 0 },
    |_| {},
);

/// Takes in the copies of messages that the console has queued, and says if it had to drop some.
pub fn take_in() {
    while let Some((ticket, line)) = COPIES.oldest() {
        add(&line);
        COPIES.remove(ticket);
    }
    let missed = copies::take_missed();
    if missed > 0 {
        add(&Line::format(format_args!(
            "> {missed} messages came too fast for this terminal; the other console has them"
        )));
    }
}

/// Adds a line, in as many rows as its words need. It is bright unless its id ends in I, for information.
/// A line that begins with `>` is the terminal's own, and has no id.
pub fn add(line: &Line) {
    let bytes = line.as_bytes();
    let is_information = bytes.get(SEVERITY_COLUMN) == Some(&b'I') && bytes[0] != b'>';
    let mut history = HISTORY.obtain();
    let mut indent = 0;
    for piece in wrap::rows(line.as_str(), COLUMNS - 1, INDENT) {
        let mut row = Row { is_bright: !is_information, text: [b' '; _] };
        row.text[indent..][..piece.len()].copy_from_slice(piece.as_bytes());
        indent = INDENT;
        let place = history.count % KEPT_ROWS;
        history.rows[place] = row;
        history.count += 1;
    }
}

/// How many rows there have ever been.
pub fn count() -> usize {
    HISTORY.obtain().count
}

/// The row with that number, counting from 0. Only the last [`KEPT_ROWS`] are still there.
pub fn row(number: usize) -> Row {
    HISTORY.obtain().rows[number % KEPT_ROWS]
}

/// Takes all rows so far off the screen. They are still kept.
pub fn erase() {
    let mut history = HISTORY.obtain();
    history.erased = history.count;
}

/// The number of the first row since the screen was last cleared.
pub fn first_unerased() -> usize {
    HISTORY.obtain().erased
}
