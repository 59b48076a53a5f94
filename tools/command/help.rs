//! Each subcommand's `--help`: the options that apply to it, and an example.
//!
//! Every subcommand accepts every global option, before or after its name. Those that do nothing
//! for it are only left out of its help.

use clap::{Arg, Command};

// Groups of global options, by their ids.
const EMULATOR: &[&str] = &["hercules", "allow_weak_order", "timeout"];
const CPUS: &[&str] = &["cpus", "ipl_cpu"];
const STORAGE: &[&str] = &["storage", "paging"];
const DEVICES: &[&str] = &["ipl_from", "disks", "printer", "tn3270", "console"];
const KERNEL: &[&str] = &["kernel", "policy"];
const DUMPS: &[&str] = &["dumps", "no_dump"];

struct Page {
    /// It begins with the subcommand's name.
    example: &'static str,
    options: &'static [&'static [&'static str]],
}

const fn page(example: &'static str, options: &'static [&'static [&'static str]]) -> Page {
    Page { example, options }
}

#[rustfmt::skip]
const PAGES: &[Page] = &[
    page("run --cpus 4 --strict < script.txt", &[EMULATOR, CPUS, STORAGE, DEVICES, KERNEL, DUMPS, &["core", "qemu", "verbose"]]),
    page("demo failover --victim 0 --pause",   &[EMULATOR, CPUS, STORAGE, DEVICES, KERNEL, DUMPS, &["core", "qemu", "verbose"]]),
    page("submit build/examples/nap -- 1",     &[EMULATOR, CPUS, STORAGE, DEVICES, KERNEL, DUMPS, &["verbose"]]),
    page("new hello",                          &[]),
    page("deck build/examples/sum sum.deck",   &[]),
    page("volume page.img --paging 64",        &[&["paging"]]),
    page("disk work.img --size 16",            &[]),
    page("complex examples/complex.toml",      &[EMULATOR, &["paging", "kernel", "verbose"]]),
    page("step failover --from 2",             &[EMULATOR, STORAGE, DEVICES, KERNEL, DUMPS, &["ipl_cpu", "core"]]),
    page("gdb --core -- -ex continue",         &[EMULATOR, CPUS, STORAGE, DEVICES, KERNEL, &["core"]]),
    page("trace locks -o locks.html",          &[EMULATOR, CPUS, STORAGE, DEVICES, KERNEL, DUMPS, &["core", "verbose"]]),
    page("dump vs2mp-1.dump",                  &[EMULATOR, CPUS, STORAGE, DEVICES, KERNEL, &["dumps", "core", "verbose"]]),
    page("bench --only paths --rounds 1",      &[EMULATOR, STORAGE, KERNEL]),
    page("compare",                            &[EMULATOR, CPUS, &["storage", "kernel"]]),
    page("chaos --cpus 4 --seed 7",            &[EMULATOR, CPUS, STORAGE, KERNEL]),
    page("sweep --workload ledger --sample 100", &[EMULATOR, STORAGE, KERNEL, &["verbose"]]),
    page("selftest --qemu",                    &[EMULATOR, CPUS, &["storage", "qemu", "verbose"]]),
    page("images build",                       &[&["kernel", "core"]]),
];

impl Page {
    fn name(&self) -> &'static str {
        self.example.split(' ').next().unwrap_or_default()
    }

    fn shows(&self, option: &Arg) -> bool {
        self.options.iter().any(|group| group.contains(&option.get_id().as_str()))
    }

    fn apply_to(&self, mut subcommand: Command, globals: &[Arg]) -> Command {
        // A subcommand inherits a global option only if it has none of that name already.
        for option in globals.iter().filter(|option| !self.shows(option)) {
            subcommand = subcommand.arg(option.clone().hide(true));
        }
        let example = format!("Example: vs2mp {}", self.example);
        let ending = match subcommand.get_after_help() {
            Some(text) => format!("{text}\n\n{example}"),
            None => example,
        };
        subcommand.after_help(ending)
    }
}

/// Gives each subcommand its own help.
pub fn tailor(command: Command) -> Command {
    let globals: Vec<_> =
        command.get_arguments().filter(|it| it.is_global_set()).cloned().collect();
    command.mut_subcommands(|subcommand| {
        let page = PAGES.iter().find(|page| page.name() == subcommand.get_name());
        page.expect("each subcommand has a page").apply_to(subcommand, &globals)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Options, check};
    use clap::{CommandFactory, FromArgMatches};

    fn parse(line: &str) -> Options {
        let words = line.split(' ').take_while(|&word| word != "<");
        let matches = tailor(Options::command()).try_get_matches_from(words).expect(line);
        let options = Options::from_arg_matches(&matches).expect(line);
        check(&options, &matches).expect(line);
        options
    }

    #[test]
    fn every_subcommand_has_an_example_that_is_accepted() {
        let command = Options::command();
        assert!(command.get_subcommands().map(Command::get_name).eq(PAGES.iter().map(Page::name)));
        for page in PAGES {
            parse(&format!("vs2mp {}", page.example));
            for id in page.options.iter().copied().flatten() {
                assert!(command.get_arguments().any(|it| it.get_id() == id), "there is no {id}");
            }
        }
    }

    #[test]
    fn an_option_that_is_not_shown_is_still_accepted() {
        let help = tailor(Options::command()).try_get_matches_from(["vs2mp", "volume", "--help"]);
        let help = help.unwrap_err().to_string();
        assert!(help.contains("--paging") && help.contains("Example: vs2mp volume"), "{help}");
        assert!(!help.contains("--cpus") && !help.contains("--hercules"), "{help}");
        for line in ["vs2mp volume x --cpus 3", "vs2mp --cpus 3 volume x"] {
            assert_eq!(parse(line).config.cpus, 3);
        }
    }
}
