//! The HELP command.

use super::Catalog;
use crate::{answer, wto};
use logic::command::HELP;
use logic::manual;
use logic::message::ReturnCode;

/// The pages of the manual in which `HELP word` looks.
static PAGES: [&str; 3] = [
    include_str!("../../../../docs/commands.md"),
    include_str!("../../../../docs/messages.md"),
    include_str!("../../../../docs/glossary.md"),
];

/// HELP: lists the commands whose syntax `is_offered` accepts, and then the workloads.
pub fn help(catalog: &Catalog, is_offered: fn(&str) -> bool) -> ReturnCode {
    for (syntax, purpose) in HELP {
        if is_offered(syntax) {
            wto!(Help, "{syntax:25} {purpose}");
        }
    }
    catalog.list_workloads();
    ReturnCode::Ok
}

/// Whether the supervisor itself has the commands that HELP shows in this way.
pub(super) fn is_basic(syntax: &str) -> bool {
    !["V dev", "R n", "D SYSTEMS"].iter().any(|start| syntax.starts_with(start))
}

/// HELP word: shows what the manual or the catalog says of `topic`.
pub(super) fn explain(catalog: &Catalog, topic: &str) -> ReturnCode {
    let is_in_manual = manual::explain(&PAGES, topic, &mut |line| wto!(Help, "{line}"));
    let is_workload = catalog.explain_workload(topic);
    if is_in_manual || is_workload {
        return ReturnCode::Ok;
    }
    let guess = manual::hint(&PAGES, topic);
    answer!(
        Invalid,
        BadCommand,
        "there is no help for '{topic:.24}'; {guess}HELP takes a command, a message id, a code or a term"
    )
}
