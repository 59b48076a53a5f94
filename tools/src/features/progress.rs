//! The bar that a long run shows.

/// A bar that is drawn on standard error, if that is a terminal.
pub fn progress_bar(length: u64, label: &'static str) -> indicatif::ProgressBar {
    let style = indicatif::ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}, {eta} left");
    let bar = indicatif::ProgressBar::new(length).with_message(label);
    bar.with_style(style.expect("the template is valid"))
}
