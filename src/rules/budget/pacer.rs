//! Chooses the rate at which each name is kept, so that what is left lasts the time that is left.
//!
//! Each name has a volume: how much of it was offered lately. All names share one *level*, and a
//! name is kept at the rate `level / volume`. So a name below the level passes whole, and the
//! commonest are thinned the most. Spending faster than the pace builds up *pressure*, which lowers
//! the level, however many names there are.
//!
//! A rate never depends on the item's own random number, so weighting by it gives true counts.

use foldhash::HashMap;

/// Volumes fade over one part in this many of the period. For a month that evens out day and night.
const WINDOWS_PER_PERIOD: f64 = 20.0;
const MAX_NAMES: usize = 2000;
/// A quiet time lets pressure fall to this, which is the room for a burst.
const LEAST_PRESSURE: f64 = -3.0;
const MOST_PRESSURE: f64 = 25.0;
/// A name that has not been seen lately passes as if the pressure were this much lower.
const NEWCOMER_BONUS: f64 = 3.0;

/// What a pacer may spend.
#[derive(Debug, Clone, Copy)]
pub(super) struct Room {
    pub amount: f64,
    pub seconds_left: f64,
    pub period_seconds: f64,
}

impl Room {
    fn window(self) -> f64 {
        self.period_seconds / WINDOWS_PER_PERIOD
    }

    fn pace(self) -> f64 {
        self.amount / self.seconds_left
    }

    /// Returns the seconds in which pressure answers. It does so faster toward the end.
    fn reaction_time(self) -> f64 {
        self.window().min(self.seconds_left / 2.0) / 2.0
    }
}

#[derive(Debug, Clone)]
pub(super) struct Name {
    pub label: String,
    volume: f64,
    seen_at: f64,
    /// The rate at which it was last kept.
    pub rate: f64,
    /// How many items were dropped since the last that passed.
    pub held_back: u32,
}

impl Name {
    fn volume_at(&self, now: f64, window: f64) -> f64 {
        self.volume * ((self.seen_at - now) / window).exp()
    }
}

#[derive(Debug, Default)]
pub(super) struct Pacer {
    names: HashMap<u64, Name>,
    pub pressure: f64,
    started_at: Option<f64>,
    updated_at: Option<f64>,
}

impl Pacer {
    /// Lets pressure fall by the time that has passed.
    fn advance(&mut self, room: Room, now: f64) {
        self.started_at.get_or_insert(now);
        let elapsed = now - self.updated_at.replace(now).unwrap_or(now);
        self.pressure = (self.pressure - elapsed / room.reaction_time()).max(LEAST_PRESSURE);
    }

    /// Counts `amount` as offered under a name, and returns the name with the rate to keep it at.
    pub fn offer(&mut self, id: u64, label: &str, amount: f64, room: Room, now: f64) -> &mut Name {
        self.advance(room, now);
        if self.names.len() >= MAX_NAMES && !self.names.contains_key(&id) {
            self.forget_rarest(now, room.window());
        }
        let name = self.names.entry(id).or_insert_with(|| Name {
            label: label.to_owned(),
            volume: 0.0,
            seen_at: now,
            rate: 1.0,
            held_back: 0,
        });
        name.volume = name.volume_at(now, room.window()) + amount;
        name.seen_at = now;

        let bonus = NEWCOMER_BONUS * amount / name.volume;
        let level = room.pace() * room.window() * (bonus - self.pressure).exp();
        // Sentry rounds weights to whole numbers, so the rate is one in some whole number.
        name.rate = 1.0 / (name.volume / level).ceil().max(1.0);
        name
    }

    pub fn spend(&mut self, amount: f64, room: Room, now: f64) {
        self.advance(room, now);
        let usual = room.pace() * room.reaction_time();
        self.pressure = (self.pressure + (amount / usual).ln_1p()).min(MOST_PRESSURE);
    }

    fn forget_rarest(&mut self, now: f64, window: f64) {
        let mut by_volume: Vec<_> = self
            .names
            .iter()
            .map(|(&id, name)| (name.volume_at(now, window), id))
            .collect();
        let (rarest, ..) =
            by_volume.select_nth_unstable_by(MAX_NAMES / 2, |a, b| a.0.total_cmp(&b.0));
        for (_, id) in rarest {
            self.names.remove(id);
        }
    }

    /// Returns the names, the commonest first, each with how much of it is offered a second.
    pub fn by_volume(&self, room: Room, now: f64) -> Vec<(&Name, f64)> {
        // Soon after a start, the volumes cover only a part of the window.
        let age = self
            .started_at
            .map_or(0.0, |start| now - start)
            .max(room.window() / 100.0);
        let covered = room.window() * (1.0 - (-age / room.window()).exp());
        let per_second = |name| (name, Name::volume_at(name, now, room.window()) / covered);
        let mut names: Vec<_> = self.names.values().map(per_second).collect();
        names.sort_by(|a, b| b.1.total_cmp(&a.1));
        names
    }
}
