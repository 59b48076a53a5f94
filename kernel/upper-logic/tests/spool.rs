//! The spool's index: its format, and its rules under random joins, failures and jobs.

use logic::cpus::CpuSet;
use logic::name::Name;
use proptest::prelude::*;
use vs2mp_upper_logic::job::{Ending, JobCard};
use vs2mp_upper_logic::spool::{Extent, Index, Offer, State, Unusable, WORDS};

fn join(index: &mut Index, system: usize, life: u64) {
    index.join(system, Name::new("SY"), life);
    index.members[system].offer =
        Offer { cpus: CpuSet(1 << system), room: 2, has_real_area: false, is_main: false };
    index.take_over(system);
}

fn copies(index: &Index) -> [[u64; WORDS]; 2] {
    let mut words = [0; WORDS];
    index.store(&mut words);
    [words; 2]
}

proptest! {
    #[test]
    fn no_job_is_lost_and_none_runs_where_it_cannot(steps in prop::collection::vec((0..5u8, 0..3usize, 1..8u8), 1..200)) {
        let (mut index, mut ended) = (Index::new(8), 0);
        for (life, (what, system, cpus)) in (1..).zip(steps) {
            match what {
                0 => join(&mut index, system, life),
                1 => index.fail(system),
                2 => _ = index.accept(&JobCard { cpus: CpuSet(cpus), ..JobCard::DEFAULT }, Extent::of(&[cpus])),
                3 => index.members[system].is_drained ^= true,
                _ => {
                    if let Some(job) = index.jobs.iter_mut().find(|job| job.is_running_on(system)) {
                        job.end(Ending::Returned(0), Extent::EMPTY);
                        job.purge();
                        ended += 1;
                    }
                }
            }
            index.schedule();
            prop_assert_eq!(index.in_use().count() + ended, index.last_number as usize);
            for (system, member) in index.members.iter().enumerate() {
                let load = index.running_on(system).count();
                prop_assert!(load <= 2 && index.running_on(system).all(|(_, job)| member.meets_needs_of(job)));
                let could_run = index.in_use().any(|(_, job)| job.state == State::Queued && member.meets_needs_of(job));
                prop_assert!(!could_run || load == 2 || member.is_drained);
            }
            let mut back = Index::new(0);
            prop_assert!(back.load(&copies(&index)).is_ok() && back == index);
        }
    }
}

#[test]
fn the_newer_whole_copy_counts() {
    let (mut old, mut found) = (Index::new(4), Index::new(0));
    join(&mut old, 0, 1);
    let mut both = [copies(&old)[0], copies(&Index { sequence: 1, ..old })[0]];
    assert_eq!((found.load(&both), found.sequence), (Ok(0), 1));
    both[1][20] ^= 1;
    assert_eq!((found.load(&both), found.sequence), (Ok(1), 0));
    both[0][20] ^= 1;
    assert_eq!(found.load(&both), Err(Unusable::Damaged));
}

/// Spools that users have must go on being read, so these words are never to be changed.
#[test]
fn version_1_is_read() {
    let mut words = [0; WORDS];
    words[..7].copy_from_slice(&[9, u64::from_be_bytes(*b"VS2SPOOL"), 1, 2, 7, 1, 3]);
    words[12..16].copy_from_slice(&[
        Name::new("EAST").to_bits(),
        77,
        5 << 32 | 0x01_03_04,
        1 << 32 | 7,
    ]);
    words[40..46].copy_from_slice(&[
        7 << 32 | 2,
        Name::new("PAY").to_bits(),
        0x02_05_FF_00_01,
        80 << 32 | 6,
        0,
        0,
    ]);
    let mix =
        |sum: u64, word: &u64| (sum.rotate_left(23) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    words[WORDS - 1] = words[..WORDS - 1].iter().fold(1974, mix);
    let mut index = Index::new(0);
    assert_eq!(index.load(&[words, [0; WORDS]]), Ok(1));
    let (member, job) = (index.members[1], index.jobs[0]);
    assert_eq!((index.slots, index.last_number, index.global(), index.epoch), (2, 7, Some(1), 3));
    assert_eq!(
        (member.name.as_str(), member.life, member.offer.cpus, member.offer.room),
        ("EAST", 77, CpuSet(3), 4)
    );
    assert_eq!(
        (job.name.as_str(), job.number, job.runs, job.priority, job.deck.length),
        ("PAY", 7, 2, 5, 80)
    );
    assert!(job.is_running_on(1));
}
