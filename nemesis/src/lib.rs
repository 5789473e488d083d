//! Faults as data, their schedules, and the means to inflict them.
