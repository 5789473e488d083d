//! What every fuzz target does: no input may make reading, checking or explaining panic.

use circlet_checker::{Format, History, Model, Options, Verdict, check};

pub fn run(bytes: &[u8], format: Option<Format>) {
    let mut options = Options::default();
    options.limits.memory_bytes = 4 << 20;
    let Ok(history) = History::read(bytes, format, &options.limits) else {
        return;
    };
    for independent in [false, true] {
        let _ = Model::detect(&history, independent);
        for &model in Model::ALL {
            (options.model, options.independent) = (model, independent);
            if let Ok(report) = check(&history, &options) {
                assert_eq!(
                    report.valid == Verdict::Invalid,
                    !report.anomalies.is_empty()
                );
                assert!(report.valid != Verdict::Valid || !history.is_empty());
                assert!(!format!("{report:#}").contains('\u{1b}'));
            }
        }
    }
}
