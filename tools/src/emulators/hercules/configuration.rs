//! The launcher's configuration file, which is hercules.cnf with the options filled in.

use crate::emulators::{Config, Console, IplDevice};
use logic::policy::Policy;

const TEMPLATE: &str = include_str!("../../../../hercules.cnf");
const TEMPLATE_DECK: &str = "build/vs2mp.deck";

pub fn text(config: &Config, deck: &str, devices: &str) -> String {
    let statement = |line: &str| match line.split_whitespace().next() {
        Some("MAINSIZE") => format!("MAINSIZE  {}\n", config.storage),
        Some("NUMCPU") => format!("NUMCPU    {}\n", config.cpus),
        Some("#LOADPARM") if let Some(member) = &config.membership => {
            format!("LOADPARM  {member}\n")
        }
        Some("#LOADPARM") if config.policy != Policy::Vs2 => {
            format!("LOADPARM  {}\n", config.policy.name())
        }
        Some("0009") if config.console == Console::Sclp => String::new(),
        Some("000C") if config.ipl_from == IplDevice::Disk => "000C      3505\n".into(),
        Some("#CNSLPORT") if let Some(port) = config.tn3270 => {
            format!("CNSLPORT  127.0.0.1:{port}\n")
        }
        _ => line.replace(TEMPLATE_DECK, deck) + "\n",
    };
    TEMPLATE.lines().map(statement).collect::<String>() + devices
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_machine_is_the_one_in_hercules_cnf() {
        assert_eq!(text(&Config::default(), TEMPLATE_DECK, ""), TEMPLATE);
    }
}
