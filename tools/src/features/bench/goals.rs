//! The project's goals for speed, and how each is worked out from the figures.

use super::Figures;

#[derive(Clone, Copy)]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
}

/// A goal, and the value that was found for it.
#[derive(Clone, Copy)]
pub struct Finding {
    /// Its name in the report and in the JSON.
    pub key: &'static str,
    /// `None` if something that it needs was not measured.
    pub value: Option<f64>,
    pub goal: Goal,
}

impl Finding {
    fn new(key: &'static str, value: Option<f64>, goal: Goal) -> Self {
        Self { key, value, goal }
    }
}

/// The goals that compare one figure with another.
pub fn ratios(figures: &Figures) -> Vec<Finding> {
    use Goal::*;
    let over = |above: &str, below: &str| figures.ratio(above, below);
    let linux = |work| over(&format!("linux.{work}"), &format!("vs2mp.{work}"));
    let floor = |work| over(&format!("vs2mp.{work}"), &format!("floor.{work}"));
    // What a second CPU gains, as a share of what it gains with no kernel at all.
    let gain = |work| {
        let on = |cpus| over(&format!("{work}{cpus}"), &format!("floor.churn{cpus}"));
        Some(on(1)? / on(2)?)
    };
    vec![
        Finding::new("svc_vs_linux", linux("svc"), AtLeast(5.0)),
        Finding::new("switch_vs_linux", linux("switch"), AtLeast(12.0)),
        Finding::new("wake_vs_linux", linux("wake"), AtLeast(6.0)),
        Finding::new("vary_vs_linux", linux("vary"), AtLeast(10.0)),
        Finding::new("boot_vs_linux", linux("boot"), AtLeast(200.0)),
        Finding::new("threads_vs_linux", linux("threads"), AtLeast(8.0)),
        Finding::new("condvar_vs_linux", linux("condvar"), AtLeast(6.0)),
        Finding::new("fault_vs_linux", linux("fault"), AtLeast(2.0)),
        Finding::new("files_vs_linux", linux("files"), AtLeast(2.0)),
        Finding::new("svc_vs_floor", floor("svc"), AtMost(1.8)),
        Finding::new("switch_vs_floor", floor("switch"), AtMost(2.2)),
        Finding::new("wake_vs_floor", floor("wake"), AtMost(1.5)),
        Finding::new("vary_vs_floor", floor("vary"), AtMost(4.0)),
        Finding::new("stream_vs_floor", floor("stream"), AtMost(3.0)),
        Finding::new("setlock_vs_spin", over("vs2mp.setlock", "vs2mp.mutex"), AtMost(2.5)),
        Finding::new("scaling_vs_floor", gain("vs2mp.churn"), AtLeast(0.95)),
        Finding::new("dispatch_scaling_vs_floor", gain("vs2mp.post"), AtLeast(0.9)),
        Finding::new(
            "dispatch_1000_vs_10",
            over("vs2mp.dispatch_1000", "vs2mp.dispatch_10"),
            AtMost(1.2),
        ),
        Finding::new("condvar_500_vs_2", over("vs2mp.condvar_500", "vs2mp.condvar"), AtMost(1.2)),
        Finding::new("jobs_8_cpus_vs_2", over("vs2mp.crowd2", "vs2mp.crowd8"), AtLeast(0.5)),
        Finding::new("ledger_8_cpus_vs_2", over("vs2mp.ledger2", "vs2mp.ledger8"), AtLeast(0.5)),
        Finding::new("at_once_vs_in_turn", over("vs2mp.at_once", "vs2mp.in_turn"), AtMost(3.0)),
        Finding::new(
            "disabled_limits_vs_tenth",
            over("vs2mp.disabled_limits", "vs2mp.disabled_tenth"),
            AtMost(1.1),
        ),
        // Each sample of these is a comparison already, of two runs that were made in turn.
        Finding::new("rollback_compute", figures.median("vs2mp.compute_ratio"), AtMost(1.03)),
        Finding::new("rollback_storage", figures.median("vs2mp.storage_ratio"), AtMost(1.2)),
        Finding::new(
            "rollback_ms",
            figures.median("vs2mp.lost_cpu").map(|it| it / 1000.0),
            AtMost(100.0),
        ),
    ]
}

/// The goals that have a unit of their own.
pub fn others(figures: &Figures) -> Vec<Finding> {
    let thousands = |name| figures.median(name).map(|value| value / 1000.0);
    let idle = figures.median("vs2mp.idle").zip(figures.median("floor.idle"));
    vec![
        Finding::new("check_stop_ms", thousands("vs2mp.check_stop"), Goal::AtMost(20.0)),
        Finding::new("silent_stop_ms", thousands("vs2mp.silent_stop"), Goal::AtMost(100.0)),
        Finding::new("resident_k", figures.median("vs2mp.resident"), Goal::AtMost(4096.0)),
        Finding::new("frames_in_4_mb", figures.median("vs2mp.frames_4"), Goal::AtLeast(384.0)),
        Finding::new(
            "idle_extra_per_cent",
            idle.map(|(ours, bare)| ours - bare),
            Goal::AtMost(5.0),
        ),
    ]
}
