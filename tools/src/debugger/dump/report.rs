//! A dump in words. It believes only the sources of truth: lockwords, PSAs and the units' states.

use crate::debugger::debuginfo::{Kernel, name, number};
use crate::debugger::job::report_jobs;
use crate::debugger::timeline::Table;
use crate::formats::CpuStatus;
use anyhow::{Context, Result};
use logic::cpus::{CpuSet, MAX_CPUS};
use logic::tod::TimeOfDay;
use logic::wait::WaitCode;
use serde_json::Value;
use std::collections::HashMap;
use std::fmt::Write;
use std::path::PathBuf;

const TRACE_ENTRIES: usize = 32;
/// A damaged chain may be a ring.
const DEEPEST_RECOVERY: usize = 64;
/// Where the prefix area has the registers and PSW that an I/O, external or SVC interruption
/// saved, and those of a program or machine check.
const FRAMES: [u64; 2] = [0x200, 0x290];

struct Report<'a, 'elf> {
    kernel: Kernel<'a, 'elf>,
    cpus: &'a [CpuStatus],
    programs: &'a HashMap<String, PathBuf>,
    text: String,
}

macro_rules! say {
    ($report:expr, $($text:tt)*) => { writeln!($report.text, $($text)*)? };
}

/// A part that cannot be made out says so, and does not cost the others.
pub fn write(
    kernel: Kernel<'_, '_>,
    cpus: &[CpuStatus],
    console: &[String],
    programs: &HashMap<String, PathBuf>,
) -> String {
    let mut report = Report { kernel, cpus, programs, text: String::new() };
    type Part = fn(&mut Report<'_, '_>) -> Result<()>;
    let parts: [(_, Part); _] = [
        ("CPUs", |report| report.cpus()),
        ("Locks", |report| report.locks()),
        ("Queues", |report| report.queues()),
        ("Jobs", |report| report.jobs()),
        ("Recovery stacks, newest routine first", |report| report.recovery()),
        ("Trace", |report| report.trace()),
    ];
    for (title, part) in parts {
        report.text += &format!("\n== {title}\n");
        let length = report.text.len();
        match part(&mut report) {
            Err(why) => report.text += &format!("this cannot be made out: {why:#}\n"),
            Ok(()) if report.text.len() == length => report.text += "none\n",
            Ok(()) => {}
        }
    }
    format!("{}\n== Console\n{}\n", report.text, console.join("\n"))
}

fn each_cpu() -> impl Iterator<Item = u16> {
    0..MAX_CPUS as u16
}

fn items(array: &Value) -> impl Iterator<Item = (usize, &Value)> {
    array.as_array().into_iter().flatten().enumerate()
}

impl Report<'_, '_> {
    fn psa(&self, cpu: u16) -> Result<Value> {
        self.kernel.psa(self.kernel.info.prefix_area(cpu)?)
    }

    fn tcb(&self, address: u64) -> Result<Value> {
        self.kernel.value("dispatch::tcb::Tcb", address)
    }

    /// The units that exist, by number.
    fn units(&self) -> Result<Vec<(usize, Value)>> {
        let queues = self.kernel.variable("dispatch::DISP")?;
        let exists = |(_, unit): &(_, &Value)| number(&unit["state"]) != 0;
        Ok(items(&queues["data"]["units"])
            .filter(exists)
            .map(|(n, unit)| (n, unit.clone()))
            .collect())
    }

    fn calls(&self, address: u64, registers: [u64; 16]) -> Vec<u64> {
        self.kernel.info.backtrace(address, registers, |at| self.kernel.storage.word(at))
    }

    fn backtrace(&mut self, calls: &[u64]) -> Result<()> {
        for &call in calls {
            for (n, place) in self.kernel.info.own_places(call).iter().enumerate() {
                let address = if n == 0 { format!("{call:X}") } else { String::new() };
                say!(self, "  {address:>8}  {place}");
            }
        }
        Ok(())
    }

    fn cpus(&mut self) -> Result<()> {
        let online = CpuSet(number(&self.kernel.variable("cpu::ALIVE")?) as u8);
        say!(self, "online, as far as the kernel knows: {online}");
        for cpu in online.iter().filter(|cpu| self.cpus.iter().all(|it| it.cpu != cpu.address())) {
            say!(self, "the registers of {cpu} are not in this dump");
        }
        for status in self.cpus {
            let CpuStatus { cpu, psw, prefix, registers, running } = *status;
            say!(
                self,
                "\nCPU {cpu} was {}, with prefix {prefix:X}",
                if running { "running" } else { "stopped" }
            );
            say!(self, "  PSW {psw}: {}", psw.describe());
            if let Some(code) = WaitCode::from_address(psw.address()).filter(|_| psw.is_wait()) {
                say!(self, "  wait code {:03X}: {}", code as u16, code.meaning());
            }
            for (row, four) in registers.chunks(4).enumerate() {
                let values: Vec<_> = four.iter().map(|value| format!("{value:016X}")).collect();
                say!(self, "  R{:X}-R{:X} {}", 4 * row, 4 * row + 3, values.join(" "));
            }
            if let Some(logical) = each_cpu()
                .find(|&cpu| self.kernel.info.prefix_area(cpu).is_ok_and(|area| area == prefix))
            {
                self.work_of(status, logical)?;
            }
        }
        Ok(())
    }

    fn work_of(&mut self, status: &CpuStatus, logical: u16) -> Result<()> {
        let (psa, psw) = (self.psa(logical)?, status.psw);
        let unit = match number(&psa["current"]) {
            0 => "no unit of work".to_owned(),
            tcb => name(&self.tcb(tcb)?["identity"]["name"]),
        };
        say!(self, "  as logical CPU {logical}, it has {unit}");
        if psw.is_problem_state() {
            say!(self, "  {:8X}  in the job's own program", psw.address());
            return Ok(());
        }
        // A wait PSW has no instruction's address, but register 14 has its caller's.
        let address =
            if psw.is_wait() { status.registers[14].wrapping_sub(2) } else { psw.address() };
        let calls = self.calls(address, status.registers);
        if !(psw.is_wait() && psw.is_enabled()) {
            self.backtrace(&calls)?;
        }
        let entry = calls.last().and_then(|&call| self.kernel.info.program.function_at(call));
        let frame = match entry.map_or("", |function| &function.name) {
            "zarch_program" | "zarch_machine_check" => FRAMES[1],
            "zarch_external" | "zarch_io" | "zarch_supervisor_call"
                if number(&psa["current"]) != 0 =>
            {
                FRAMES[0]
            }
            _ => return Ok(()),
        };
        let word =
            |n: usize| self.kernel.storage.word(status.prefix + frame + 8 * n as u64).unwrap_or(0);
        let (address, registers, psw) =
            (word(17), std::array::from_fn(word), crate::formats::Psw::Long(word(16), word(17)));
        say!(self, "  which interrupted PSW {psw}");
        let calls =
            if psw.is_problem_state() { Vec::new() } else { self.calls(address, registers) };
        self.backtrace(&calls)
    }

    /// The lockword that each spinning CPU waits for. Its registers do not say, but its PSA does.
    fn spinners(&self, lockword: u64) -> Result<Vec<String>> {
        let mut spinners = Vec::new();
        for cpu in each_cpu() {
            if number(&self.psa(cpu)?["spins_for"]) == lockword {
                spinners.push(format!("CPU {cpu}"));
            }
        }
        Ok(spinners)
    }

    fn locks(&mut self) -> Result<()> {
        let mut held = Vec::new();
        for cpu in each_cpu() {
            for (level, lockword) in Kernel::locks(&self.psa(cpu)?) {
                let word = number(&self.kernel.value("lock::spin::RawLock", lockword)?["word"]);
                if word != 0 && word % MAX_CPUS as u64 == u64::from(cpu) {
                    held.push((
                        level.name(),
                        lockword,
                        format!("CPU {cpu}"),
                        self.spinners(lockword)?,
                    ));
                }
            }
        }
        let units = self.units()?;
        let title = |(n, unit): &(usize, Value)| format!("{} (unit {n})", name(&unit["name"]));
        for level in ["CMS", "LOCAL"] {
            let path = format!("lock::suspend::{level}");
            let (start, words) = (
                self.kernel.info.address_of(&format!("vs2mp_supervisor::{path}"))?,
                self.kernel.variable(&path)?,
            );
            let words = words.as_array().cloned().unwrap_or_else(|| vec![words]);
            for (lockword, word) in
                (start..).step_by(4).zip(words.iter().map(number)).filter(|&(_, word)| word != 0)
            {
                let holder = units.iter().find(|(n, _)| *n == usize::from(word as u16));
                let waits = |(_, unit): &&(_, Value)| {
                    number(&unit["state"]) == 2 && unit["awaits"]["Lock"] == lockword
                };
                let waiters = units.iter().filter(waits).map(title).collect();
                held.push((
                    level,
                    lockword,
                    holder.map_or("a unit that has ended".into(), title),
                    waiters,
                ));
            }
        }
        for (level, lockword, holder, waiters) in held {
            let variable = self.kernel.info.variable_at(lockword).unwrap_or_default();
            let waiters = if waiters.is_empty() { "nobody".to_owned() } else { waiters.join(", ") };
            say!(
                self,
                "{level} at {lockword:X} ({variable}): held by {holder}; waited for by {waiters}"
            );
        }
        Ok(())
    }

    fn queues(&mut self) -> Result<()> {
        let (queues, mut units) = (self.kernel.variable("dispatch::DISP")?, self.units()?);
        // Running, ready, waiting, ended; and each by rank.
        units.sort_by_key(|(_, unit)| {
            let state = number(&unit["state"]);
            (if state > 3 { 0 } else { state }, u64::MAX - number(&unit["rank"]))
        });
        // A kernel that has no origin keeps its deadlines as clock values.
        let origin = self.kernel.variable("clock::steady::ORIGIN").map_or(0, |it| number(&it));
        say!(self, "unit name     job      kind      rank state");
        for (n, unit) in units {
            let job = name(&queues["data"]["spaces"][number(&unit["space"]) as usize]["job"]);
            let awaits = &unit["awaits"];
            let mut state = match number(&unit["state"]) {
                1 => "ready".to_owned(),
                2 if awaits == "Time" => "in a timer wait".to_owned(),
                // Dumps of earlier releases have the second name.
                2 if awaits == "Notification" || awaits == "Nudge" => {
                    "waiting in a service".to_owned()
                }
                2 if awaits["Ecb"].is_u64() => {
                    format!("waiting on ECB {:X}", number(&awaits["Ecb"]))
                }
                2 if awaits["Lock"].is_u64() => {
                    format!("suspended on lock {:X}", number(&awaits["Lock"]))
                }
                2 => format!("waiting for unit {}", number(&awaits["End"])),
                3 => "ended".to_owned(),
                running => format!("running on CPU {}", running % MAX_CPUS as u64),
            };
            if let (2, Some(deadline)) = (number(&unit["state"]), unit["deadline"]["Some"].as_u64())
            {
                write!(state, ", until {}", TimeOfDay(deadline.wrapping_add(origin)))?;
            }
            let (kind, rank) = (unit["kind"].as_str().unwrap_or("?"), number(&unit["rank"]));
            say!(self, "{n:4} {:8} {job:8} {kind:9} {rank:4} {state}", name(&unit["name"]));
        }
        Ok(())
    }

    fn jobs(&mut self) -> Result<()> {
        for line in report_jobs(self.kernel, self.programs)? {
            say!(self, "{line}");
        }
        Ok(())
    }

    fn recovery(&mut self) -> Result<()> {
        let mut stacks = Vec::new();
        for cpu in each_cpu() {
            stacks.push((format!("CPU {cpu}"), number(&self.psa(cpu)?["recovery"])));
        }
        let table = self.kernel.variable("dispatch::tcb::TCBS")?;
        let tcbs = number(&table["start"]);
        for (n, unit) in self.units()? {
            let tcb = self.tcb(tcbs + n as u64 * self.kernel.size_of("dispatch::tcb::Tcb")?)?;
            stacks.push((format!("{} (unit {n})", name(&unit["name"])), number(&tcb["recovery"])));
        }
        for (owner, mut newest) in stacks {
            let mut routines = Vec::new();
            while newest != 0 && routines.len() < DEEPEST_RECOVERY {
                let entry = self.kernel.value("recovery::frr::Entry", newest)?;
                let kind = if entry["is_estae"] == 0 { "FRR" } else { "ESTAE" };
                let entered = if entry["entered"] == 0 { "" } else { ", entered" };
                routines.push(format!("{} ({kind}{entered})", name(&entry["name"])));
                newest = number(&entry["older"]);
            }
            if !routines.is_empty() {
                say!(self, "{owner}: {}", routines.join(", "));
            }
        }
        Ok(())
    }

    fn trace(&mut self) -> Result<()> {
        let Kernel { info, storage } = self.kernel;
        let table = Table::read(&info.program, |range| {
            let bytes = storage.at(range.start).get(..(range.end - range.start) as usize);
            bytes.map(Vec::from).context("the trace table is beyond the end of storage")
        })?;
        for entry in &table.entries[table.entries.len().saturating_sub(TRACE_ENTRIES)..] {
            say!(self, "{} {entry}", TimeOfDay(entry.time));
        }
        Ok(())
    }
}
