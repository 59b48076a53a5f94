//! `vs2mp images`: writes the kernel and the self-test in every form that boots.

use crate::debugger::debuginfo::DebugInfo;
use crate::debugger::step;
use crate::features::{Exit, selftest};
use crate::formats::Image;
use anyhow::{Context, Result};
use std::fs;
use std::path::Path;

pub fn run(folder: &Path, elf: &[u8], image: &Image) -> Result<Exit> {
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    // A kernel of the user's own may have none.
    let milestones = DebugInfo::new(elf).and_then(|info| step::addresses(&info));
    let milestones = milestones.unwrap_or_else(|why| format!("{why:#}\n"));
    let selftest = selftest::image();
    for (name, bytes) in [
        ("vs2mp.elf", elf),
        ("vs2mp.deck", &image.deck()),
        ("vs2mp.ipl", &image.disk()),
        ("vs2mp.img", image.flat()),
        ("vs2mp.milestones", milestones.as_bytes()),
        ("selftest.deck", &selftest.deck()),
        ("selftest.img", selftest.flat()),
    ] {
        let path = folder.join(name);
        fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(Exit::Passed)
}
