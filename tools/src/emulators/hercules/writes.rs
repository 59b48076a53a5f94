//! The lines in which Hercules says that the host has refused a write.

/// Why a write to a disk has failed, if the line says that one has.
pub fn lost_on_disk(line: &str) -> Option<String> {
    is_about_write(line, "HHCDA070E", "HHC00502E").then(|| cause(line))
}

/// Likewise for the printer, of whose failure the kernel does hear.
pub fn refused_to_printer(line: &str) -> Option<String> {
    is_about_write(line, "HHCPR003E", "HHC01250E").then(|| cause(line))
}

/// Hyperion has one message for all of a device's system calls.
fn is_about_write(line: &str, in_3_13: &str, in_hyperion: &str) -> bool {
    line.starts_with(in_3_13) || line.starts_with(in_hyperion) && line.contains(" write(): ")
}

/// The line ends with the host's last error. After a write that found room for only
/// a part of its data, that is some earlier call's error, so only likely ones are believed.
fn cause(line: &str) -> String {
    const LIKELY: [&str; 6] =
        ["No space", "quota", "too large", "Input/output", "Bad file descriptor", "Broken pipe"];
    let error = line.rsplit(": ").next().unwrap_or(line);
    if LIKELY.iter().any(|words| error.contains(words)) {
        error.to_owned()
    } else {
        "No space left on device, or a quota is used up".to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_is_named_in_both_dialects() {
        for line in [
            "HHCDA070E error writing blkgrp 3: write error: Disk quota exceeded",
            "HHC00502E 0:0120 FBA file /dev/fd/5: error in function write(): Disk quota exceeded",
        ] {
            assert_eq!(lost_on_disk(line).as_deref(), Some("Disk quota exceeded"));
        }
    }

    #[test]
    fn a_failure_to_open_is_no_lost_write() {
        let line = "HHC00502E 0:0120 FBA file x: error in function open(): No such file";
        assert_eq!(lost_on_disk(line), None);
    }
}
