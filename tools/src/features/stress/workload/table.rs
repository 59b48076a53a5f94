//! The workloads. One that comes later is swept only where the earlier ones do not reach.

use super::errand::*;
use super::{Action, Load, Step, Workload};
use crate::features::stress::Fate;
use crate::features::stress::clocks::Clock::{Breaks, IsMended, Slips};
use crate::features::stress::terminal::Key;
use upper_logic::job::Abi;

const ONLINE: Action = Action::Command("V CPU(2),ONLINE");
const FORCE: Action = Action::Command("V CPU(2),OFFLINE,FORCE");
/// Costs a job the registers of a task, so that the sweep's own failure comes during a rollback.
const LOSS: Step = &[
    Action::RemoveIn("paging::tables::Tables::give_pages"),
    Action::AwaitRollback,
    Action::Replace,
    ONLINE,
];
const TRACE_ON: Action = Action::Command("SET TRACE=ON");
const TRACE_OFF: Action = Action::Command("SET TRACE=OFF");

/// The workload of the sweep's own job, and of any that a user gives it.
pub const JOBS: Workload = Workload {
    name: "jobs",
    cpus: 2,
    load: Load::Nothing,
    reconfigures: false,
    steps: &[&[Action::Job]],
};

/// A workload for two CPUs, which stay as they are.
const fn on_two(name: &'static str, load: Load, steps: &'static [Step]) -> Workload {
    Workload { name, cpus: 2, load, reconfigures: false, steps }
}

/// A workload that takes a third CPU in and out.
const fn on_three(name: &'static str, load: Load, steps: &'static [Step]) -> Workload {
    Workload { name, cpus: 3, load, reconfigures: true, steps }
}

pub const WORKLOADS: &[Workload] = {
    use Action::*;
    &[
        on_two("ledger", Load::Ledger, &[&[Run]]),
        on_two(
            "idle",
            Load::Nothing,
            &[
                &[Idle],
                &[Command("D T")],
                &[Type("D T")],
                &[Type("NONSENSE")],
                &[Command("D M")],
                &[Command("D ERRORS")],
                &[Command("D LOCKS")],
                &[Command("D TRACE")],
                &[Command("HELP")],
            ],
        ),
        on_two("io", Load::Journal, &[&[Run]]),
        on_two(
            "devices",
            Load::Journal,
            &[
                &[Command("V PATH(0130),OFFLINE"), Command("V PATH(0130),ONLINE")],
                &[Command("SWAP 0130,0131"), Command("SWAP 0131,0130")],
                &[Command("V 0132,OFFLINE"), Command("V 0132,ONLINE")],
                &[Refused("V 0130,OFFLINE"), Command("D U"), Command("V 0130,ONLINE")],
                &[Plug(false), Plug(true)],
                &[Command("D U")],
            ],
        ),
        on_two(
            "storage",
            Load::Ballast,
            &[
                &[Storage(0, false), Storage(0, true), Storage(1, false), Storage(1, true)],
                &[Storage(0, false), Command("D M=STOR"), Storage(0, true)],
            ],
        ),
        on_two(
            "operator",
            Load::Ledger,
            &[
                &[Command("D A")],
                &[Command("D LOCKS")],
                &[Refused("S LEDGER")],
                &[Command("P LEDGER"), Command("S LEDGER")],
                &[Command("VERIFY")],
            ],
        ),
        // A job's tasks post each other and wait.
        on_two("partners", Load::Rally, &[&[Run]]),
        // This is the first job, as any other runs much of the same code only on a new machine.
        on_two("mended", Load::Nothing, &[&[Submit(MENDED)]]),
        JOBS,
        on_two("oracle", Load::Oracle(&[]), &[&[Run], &[Reply]]),
        // The third CPU is stopped, removed, varied and forced. So the victim is recovering another.
        on_three(
            "recovery",
            Load::Ledger,
            &[
                &[Fail(Fate::Stopped), ONLINE],
                &[Fail(Fate::Gone), Replace, ONLINE],
                &[Command("V CPU(2),OFFLINE"), ONLINE],
                &[FORCE, ONLINE],
            ],
        ),
        on_two(
            "commands",
            Load::Nothing,
            &[
                &[Command("HELP ABEND 0F3")],
                &[Refused("VERFY")],
                &[Refused("V CPU(9),ONLINE")],
                &[Refused("V 12345,SIDEWAYS")],
                &[Command("DEMO")],
                &[Command("D M=CPU")],
                &[Command("D M=STOR")],
                &[Command("D R")],
                &[Command("DUMP COMM=(a title)")],
                &[TRACE_ON, Command("D TRACE"), TRACE_OFF],
                &[Command("SET MIH=OFF"), Command("SET MIH=ON")],
                &[Command("V (0130,0132-0132),OFFLINE"), Command("V (0130,0132),ONLINE")],
                &[
                    Command("V PATH(0130,1),OFFLINE"),
                    Command("D U"),
                    Command("V PATH(0130,1),ONLINE"),
                ],
                &[Command("V 000C,OFFLINE"), Command("V 000C,ONLINE")],
                &[Refused("V CPU(5),ONLINE")],
                &[Refused("V 0120,OFFLINE")],
                &[Refused("V PATH(0132),OFFLINE")],
                &[Refused("V STOR(0,1M),OFFLINE")],
                &[Refused("SWAP 0130,0132")],
                &[Refused("S NOBODY")],
                &[Refused("C NOBODY")],
                &[Refused("P LEDGER")],
                &[Refused("R 0,EARLY")],
                &[Refused("DEMO NOBODY")],
                &[Refused("D Q")],
                &[Refused("K")],
            ],
        ),
        // Mistyped commands, and operands that name nothing.
        on_two(
            "slips",
            Load::Nothing,
            &[
                &[Command("HELP DRAIN")],
                &[Refused("HELP QUIESEC")],
                &[Command("D A,L  a comment")],
                &[Refused("D T NOW")],
                &[Refused("D NOTHING")],
                &[Refused("SET ACR=MAYBE")],
                &[Refused("SET SAIL")],
                &[Refused("S TOOLONGANAME")],
                &[Refused("P LEGDER")],
                &[Refused("R ME")],
                &[Refused("Z")],
                &[Refused("DEMO LOKCS,CPU=1,OFF")],
                &[Refused("DEMO LOCKS,SIDEWAYS")],
                &[Refused("SWAP 0130,THERE")],
                &[Refused("SWAP 0999,0130")],
                &[Refused("DRAIN NOBODY")],
                &[Refused("V CPU(0),OFFLINE FORC")],
                &[Command("V CPU(5),OFFLINE")],
                &[Command("V CPU(5),OFFLINE,FORCE")],
                &[Refused("V PATH(0130,9),ONLINE")],
                &[Refused("V PATH(0999),ONLINE")],
                &[Refused("V PATH(0130),FORCE")],
                &[Refused("V STOR(100000,LOTS),ONLINE")],
                &[Refused("V STOR(8M,9M),OFFLINE")],
                &[Refused("V STOR(1K,2K),ONLINE")],
                &[Refused("V (0130-0120),ONLINE")],
                &[Refused("V (0990-0999),ONLINE")],
                &[Refused("V 0999,ONLINE")],
                &[Refused("V 0133,ONLINE")],
                &[Refused("V 0131,ONLINE")],
                &[Refused("SWAP 0133,0131")],
                &[Refused("SWAP 0130,0230")],
                &[Refused("V CPU")],
                &[Refused("V CPU(A),ONLINE")],
                &[Refused("V STOR(1M-2M),SIDEWAYS")],
                &[Refused("V STOR(3FF000-3FFFFF),SIDEWAYS")],
                &[Refused("V (1,3,5,7,9,B,D,F,11),ONLINE")],
                &[Command("V CPU(5),OFFLINE  not by force")],
                &[Command("HELP VMP060")],
                &[Command("HELP S0C4")],
                &[Command("HELP SET ACR")],
                &[Command("HELP LEDGER")],
            ],
        ),
        on_two(
            "cancel",
            Load::Ledger,
            &[
                &[Command("C LEDGER"), Command("S LEDGER")],
                &[TRACE_ON, Run, Command("D TRACE"), TRACE_OFF],
            ],
        ),
        // Jobs that ask, are cancelled, read a disk, retry and abend.
        on_two(
            "errands",
            Load::Nothing,
            &[
                &[Submit(QUESTION)],
                &[Submit(CANCEL)],
                &[Submit(DISK)],
                &[Submit(RETRY)],
                &[Submit(BAD_STORE)],
                &[Submit(BAD_CALL)],
                &[Submit(OVERFLOW)],
            ],
        ),
        // A job misuses the services, and checks each answer.
        on_two("misuse", Load::Nothing, &[&[Submit(MISUSE)]]),
        on_two(
            "decks",
            Load::Nothing,
            &[
                &[BadDeck("hello")],
                &[BadDeck("//NAME JOB PRTY=0")],
                &[BadDeck("//NAME JOB (1,2),'A B',CLASS=A,ABI=VS2,CPUS=3,STACK=16 A COMMENT")],
                &[BadDeck("//NAME JOB PRTI=5")],
                &[BadDeck("//NAME JOB RESTAR")],
                &[BadDeck("//NAME JOB 1,A 'OPEN,TIME=1")],
                &[BadDeck("//NAME JOB ABI=CMS")],
                &[BadDeck("//NAME EXEC")],
                &[BadDeck("//NAME JOB V=1,PRTY=3,TIME=5,ARGS=0,SIZE=9,REAL,RESTART,ABI=LINUX")],
                &[BadDeck("//NAME JOB V=4,NOROLL")],
                &[BadDeck("//NAME JOB CPUS=0")],
                &[BadDeck("//NAME JOB V=9")],
                &[BadDeck("//NAME JOB TIME=1  PRTY=2 IS A COMMENT")],
                &[BadDeck("//NAME JOB TIME=1 REAL RAEL")],
                &[BadDeck("//TOOLONGANAME JOB")],
                &[BadDeck("\x7FELF\x02\x01")],
                &[BadJob(BOUND_ELSEWHERE)],
                &[BadJob(TOO_REAL)],
                &[BadJob(TOO_DEEP)],
            ],
        ),
        // A job waits for another's resource, and the operator looks at the holder.
        on_two(
            "rivals",
            Load::Holder,
            &[&[Submit(RIVAL)], &[Command("VERIFY")], &[Command("D A")], &[Command("D M")]],
        ),
        on_two("thrashing", Load::Thrashing, &[&[Run]]),
        // Software errors: the restart key inside two locks, and an instruction that is wiped.
        on_two(
            "faults",
            Load::Ledger,
            &[
                &[RestartIn("upper_logic::ledger::Books::transfer")],
                &[RestartIn("linked_list_allocator::Heap::deallocate")],
                &[Damage("supervisor::operator::display::locks"), Command("D LOCKS")],
                &[Command("D ERRORS")],
            ],
        ),
        // Here and next, the third CPU is removed inside a lock. So the victim is repairing.
        on_three(
            "asm-repair",
            Load::Oracle(&["resources", "storage"]),
            &[&[RemoveIn("paging::tables::Tables::give_pages"), Replace, ONLINE]],
        ),
        // No storage is freed here, as Hyperion would leave a CPU that is held at this lock with a stale TLB.
        on_three(
            "srm-repair",
            Load::Oracle(&["resources"]),
            &[&[RemoveIn("upper_logic::resource::Resources::request"), Replace, ONLINE]],
        ),
        on_two("disk", Load::Nothing, &[&[SpoilDisk, Submit(BAD_BLOCK)]]),
        on_two("printer", Load::Journal, &[&[Printer(false), Printer(true)]]),
        // A tape drive is attached where a disk belongs. The operator must be told so, once.
        on_two("tape", Load::Nothing, &[&[Tape(true), Tape(false)]]),
        // Only the third CPU has a path to the job's disk, and is forced offline.
        on_three("reach", Load::FarJournal, &[&[Run], &[FORCE, Command("D U"), ONLINE]]),
        Workload {
            name: "clocks",
            cpus: 2,
            load: Load::Oracle(&["time", "registers"]),
            reconfigures: true,
            steps: &[
                &[Clock(Slips)],
                &[Clock(Breaks), Command("D T"), Clock(IsMended), Command("V CPU(1),ONLINE")],
            ],
        },
        // The benchmarks' own workloads are started and cancelled.
        on_two(
            "meters",
            Load::Nothing,
            &[
                &[Command("S SETLOCK"), Command("C SETLOCK")],
                &[Command("S MUTEX"), Command("C MUTEX")],
            ],
        ),
        on_two("time", Load::Nothing, &[&[Submit(TIME_LIMIT)]]),
        on_two("real", Load::Nothing, &[&[Submit(REAL)]]),
        on_two("linux", Load::Nothing, &[&[Submit(LINUX)]]),
        on_two("process", Load::Nothing, &[&[Submit(PROCESS)]]),
        on_two("files", Load::Nothing, &[&[Submit(FILES)]]),
        on_two("errors", Load::Nothing, &[&[Submit(ERRORS)]]),
        on_two("streams", Load::Nothing, &[&[Submit(COPY)]]),
        on_two("debugged", Load::Nothing, &[&[Submit(DEBUGGED)]]),
        on_two("examined", Load::Nothing, &[&[Submit(EXAMINED)]]),
        on_two("chain", Load::Nothing, &[&[Chain(Abi::Vs2)]]),
        on_two("linux-chain", Load::Nothing, &[&[Chain(Abi::Linux)]]),
        on_three("rollback", Load::Chain(Abi::Vs2), &[LOSS]),
        on_three("linux-rollback", Load::Chain(Abi::Linux), &[LOSS]),
        on_two(
            "traced",
            Load::Nothing,
            &[
                &[TRACE_ON, Submit(RETRY), Command("D TRACE"), TRACE_OFF],
                &[TRACE_ON, Submit(QUESTION), Command("D TRACE"), TRACE_OFF],
                &[TRACE_ON, Submit(DISK), Command("D TRACE"), TRACE_OFF],
                &[TRACE_ON, Submit(LINUX), TRACE_OFF],
                &[TRACE_ON, Submit(PROCESS), Command("D TRACE"), TRACE_OFF],
                &[TRACE_ON, Command("VERIFY"), Command("D A"), Command("D M"), TRACE_OFF],
            ],
        ),
        // A job is restarted, after the CPU that it is bound to has been forced offline.
        on_three("restart", Load::Nothing, &[&[Submit(RESTART), ONLINE, Command("D ERRORS")]]),
        // The service processor's console takes over from the 3215.
        on_two(
            "sclp",
            Load::Nothing,
            &[&[Command("V 0009,OFFLINE"), Command("D M"), Command("V 0009,ONLINE")]],
        ),
        on_two(
            "3270",
            Load::Ledger,
            &[
                &[Press(Key::Enter, "D A")],
                &[Press(Key::Pf7, ""), Press(Key::Pf8, "")],
                &[Press(Key::Clear, "")],
                &[Press(Key::Enter, "K")],
                &[Command("V 0700,OFFLINE"), Command("V 0700,ONLINE")],
            ],
        ),
        // Messages that the 3270 must wrap.
        on_two("long-lines", Load::Nothing, &[&[Press(Key::Enter, "VERIFY")]]),
        // A job goes through the spool of a complex of one system, which is also IPLed again.
        on_two(
            "complex",
            Load::Nothing,
            &[
                &[Spool],
                &[Command("D Q")],
                &[Command("D SYSTEMS")],
                &[Command("DRAIN SWEPT"), Command("D SYSTEMS"), Command("DRAIN SWEPT,OFF")],
                &[Refused("DRAIN NOBODY")],
                &[Refused("C NOBODY")],
                &[BadDeck("//NAME JOB")],
                &[Ipl],
            ],
        ),
        // Jobs go to a second system, and are cancelled there or in the spool.
        on_two(
            "peer",
            Load::Peer,
            &[
                &[Spool],
                &[Command("D SYSTEMS")],
                &[Command("DRAIN PEER,OFF"), Command("DRAIN SWEPT")],
                &[SpoolSleeper { can_run: true }, Command("D Q"), CancelSleeper],
                &[SpoolSleeper { can_run: false }, Command("D Q"), CancelSleeper],
            ],
        ),
        // A channel program is made endless (modelled), and has to be cleared.
        on_two("hang", Load::Journal, &[&[Hang]]),
        on_two("quiesce", Load::Ledger, &[&[Command("QUIESCE")]]),
        // The key is there to give the machine a 3270, whose task IPL starts.
        on_two("ipl", Load::Nothing, &[&[Ipl], &[Press(Key::Clear, "")]]),
        // What the first step executes is left out, so that the rest is the fence and the adoption.
        on_two("fence", Load::Ledger, &[&[Run], &[Fence]]),
    ]
};
