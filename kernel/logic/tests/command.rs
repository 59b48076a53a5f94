//! The command parser.

mod common;

use proptest::prelude::*;
use vs2mp_logic::command::*;
use vs2mp_logic::cpus::Cpu;
use vs2mp_logic::message::MAX_LINE;
use vs2mp_logic::name::Name;

/// Each command with its words, where `|` separates spellings.
fn commands() -> Vec<(&'static str, Command)> {
    let (cpu, ledger) = (Cpu::new(7).unwrap(), Name::new("LEDGER"));
    vec![
        ("D|DISPLAY M|MATRIX", Command::Display(Subject::Machine)),
        ("D|DISPLAY A|ACTIVE", Command::Display(Subject::Active)),
        ("D|DISPLAY T|TIME", Command::Display(Subject::Time)),
        ("D|DISPLAY LOCKS", Command::Display(Subject::Locks)),
        ("D|DISPLAY ERRORS", Command::Display(Subject::Errors)),
        ("D|DISPLAY TRACE", Command::Display(Subject::Trace)),
        ("V|VARY CPU 7|07 ONLINE", Command::Vary(cpu, Vary::Online)),
        ("V|VARY CPU 7 OFFLINE", Command::Vary(cpu, Vary::Offline)),
        ("V|VARY CPU 7 OFFLINE FORCE", Command::Vary(cpu, Vary::Force)),
        ("S|START LEDGER", Command::Start(ledger)),
        ("P|STOP LEDGER", Command::Stop(ledger)),
        ("C|CANCEL LEDGER", Command::Cancel(ledger)),
        ("DEMO", Command::Demo(None, DemoOptions::default())),
        (
            "DEMO LEDGER CPU 7 OFF",
            Command::Demo(Some(ledger), DemoOptions { cpu: Some(cpu), broken: true }),
        ),
        ("T|SET ACR OFF", Command::Set(Switch::Acr, false)),
        ("T|SET TRACE ON", Command::Set(Switch::Trace, true)),
        ("VERIFY", Command::Verify),
        ("QUIESCE", Command::Quiesce),
        ("V|VARY 130|0130 ONLINE", Command::VaryDevice(0x130, Vary::Online)),
        ("V|VARY E|00E OFFLINE FORCE", Command::VaryDevice(0xE, Vary::Force)),
        ("V|VARY PATH 230 OFFLINE", Command::VaryPath(0x230, None, false)),
        ("V|VARY PATH 230 7 ONLINE", Command::VaryPath(0x230, Some(cpu), true)),
        (
            "V|VARY STOR 8M|8192K|800000 12M|BFFFFF OFFLINE",
            Command::VaryStorage(8 << 20, 12 << 20, false),
        ),
        ("V|VARY STOR 8M-12M ONLINE", Command::VaryStorage(8 << 20, 12 << 20, true)),
        ("G|SWAP 130 131", Command::Swap(0x130, 0x131)),
        ("D|DISPLAY Q|QUEUE", Command::Display(Subject::Queue)),
        ("DRAIN SY2 OFF", Command::Drain(Name::new("SY2"), false)),
        ("D|DISPLAY A|J|JOBS L|LIST|ALL", Command::Display(Subject::Active)),
        ("D|DISPLAY M CPU", Command::Display(Subject::Cpus)),
        ("D|DISPLAY M STOR", Command::Display(Subject::Storage)),
        ("D|DISPLAY M DEV", Command::Display(Subject::Devices)),
        ("D|DISPLAY U|UNITS", Command::Display(Subject::Devices)),
        ("D|DISPLAY R|REQUESTS L", Command::Display(Subject::Questions)),
        ("CF|CONFIG CPU 7 OFFLINE", Command::Vary(cpu, Vary::Offline)),
        ("K|CONTROL", Command::Erase),
        ("Z|HALT EOD", Command::EndOfDay),
    ]
}

proptest! {
    #![proptest_config(common::seeded(3000))]

    #[test]
    fn case_blanks_and_verb_length_do_not_matter(
        (words, command) in prop::sample::select(commands()),
        spellings in prop::array::uniform5(0usize..6),
        gaps in prop::array::uniform6("[ \t]{0,2}[ ,(=)][ \t]{0,2}"),
        lower: u128,
    ) {
        let mut line = gaps[5].clone();
        for (n, word) in words.split(' ').enumerate() {
            line += word.split('|').cycle().nth(spellings[n]).unwrap();
            line += &gaps[n];
        }
        let recase = |(n, b): (usize, u8)| if lower >> n & 1 == 1 { b.to_ascii_lowercase() } else { b };
        let line: Vec<u8> = line.bytes().enumerate().map(recase).collect();
        prop_assert_eq!(parse(&line), Ok(command));
    }

    #[test]
    fn any_refusal_fits_one_printable_line(line in prop_oneof![
        prop::collection::vec(any::<u8>(), 0..300),
        "(V|D|S|DEMO|SET|Z|V CPU|DEMO X CPU) [ -~]{0,140}".prop_map(String::into_bytes),
    ]) {
        if let Err(why) = parse(&line) {
            let text = format!("VMP010E {why}");
            prop_assert!(text.len() <= MAX_LINE && text.bytes().all(|b| (b' '..=b'~').contains(&b)), "{text}");
        }
    }

    #[test]
    fn a_further_word_is_never_ignored((words, _) in prop::sample::select(commands()), extra in "[#$;*.][!-'*+.-<>-~]{0,9}") {
        let words: Vec<_> = words.split(' ').map(|word| word.split('|').next().unwrap()).collect();
        let line = format!("{} {extra}", words.join(" "));
        prop_assert!(parse(line.as_bytes()).is_err());
    }
}

#[test]
fn a_refusal_names_its_cause() {
    let long = format!("D M{}", " ".repeat(MAX_COMMAND));
    for (line, cause) in [
        (" , ", "the line is empty"),
        (&long, "at most 126 characters"),
        ("D É", "column 3"),
        ("FROB", "'FROB' is not a command"),
        ("V CPU(8),ONLINE", "'8' is not a CPU address"),
        ("V CPU(-1),ONLINE", "'-1' is not a CPU address"),
        ("V CPU(1)", "expected ONLINE or OFFLINE"),
        ("V CPU(1),ONLINE,FORCE", "not 'FORCE'"),
        ("S NINECHARS", "1 to 8 letters"),
        ("Z", "expected EOD"),
        ("VERFY", "did you mean VERIFY?"),
        ("dispaly m", "did you mean DISPLAY?"),
        ("V 133-130,ONLINE", "a range that rises, not '133-130'"),
        ("V (1,2,3,4,5,6,7,8,9),ONLINE", "at most 8"),
        // Where another operand could come, a slip in it must not pass for a comment.
        ("V CPU(1),OFFLINE  FORC", "not 'FORC'"),
        ("DRAIN SY2  OF", "not 'OF'"),
        ("DEMO LOCKS  OF", "not 'OF'"),
    ] {
        let why = parse(line.as_bytes()).unwrap_err().to_string();
        assert!(why.contains(cause), "{line}: {why}");
    }
}

#[test]
fn help_and_comments() {
    for line in ["HELP", " h ", "?"] {
        assert_eq!(parse(line.as_bytes()), Ok(Command::Help));
    }
    assert_eq!(parse(b"HELP D M"), Ok(Command::Explain(5)));
    assert_eq!(parse(b"D T  WHAT TIME IS IT"), Ok(Command::Display(Subject::Time)));
    assert_eq!(parse(b"V 130,OFFLINE\t\tfor now"), Ok(Command::VaryDevice(0x130, Vary::Offline)));
    assert_eq!(parse(b"V 130,OFFLINE  FORCE"), Ok(Command::VaryDevice(0x130, Vary::Force)));
    assert!(parse(b"V 130,OFFLINE  FORC").is_err());
}

#[test]
fn a_list_gives_each_device_once() {
    let Ok(Command::VaryDevices(list, Vary::Offline)) = parse(b"V (FFFE-FFFF,2,1-3),OFFLINE")
    else {
        panic!("it is not a list");
    };
    assert_eq!(list.numbers().collect::<Vec<_>>(), [1, 2, 3, 0xFFFE, 0xFFFF]);
    assert!(list.names(2) && !list.names(3));
}
