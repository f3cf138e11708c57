//! What the queue keeps beside spans that wait for the verdict on their trace.

use uuid::Uuid;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Hold {
    pub trace_id: Uuid,
    pub wait_seconds: u32,
    /// The rate of local sampling, which holds unless a rule wants the trace.
    pub rate: f64,
    /// The spans are kept if this number, from 0 to 1, is below the final rate.
    pub draw: f64,
    /// The sampling rule that gave the rate, or empty if none did.
    pub rule: String,
    /// The name under which budgets count the spans.
    pub name: String,
    /// The envelope's last item is the form of its first that mirrors get.
    pub has_mirror_copy: bool,
}

impl Hold {
    /// Returns the rate that the spans already declare. Those that sampling keeps declare its rate
    /// at once, so that most need no rewriting when their wait is over.
    pub fn declared_rate(&self) -> f64 {
        if self.draw < self.rate {
            self.rate
        } else {
            1.0
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = self.trace_id.as_bytes().to_vec();
        bytes.extend(self.wait_seconds.to_le_bytes());
        bytes.extend(self.rate.to_le_bytes());
        bytes.extend(self.draw.to_le_bytes());
        bytes.push(self.has_mirror_copy.into());
        bytes.extend((self.rule.len() as u32).to_le_bytes());
        bytes.extend(self.rule.bytes().chain(self.name.bytes()));
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&trace_id, rest) = bytes.split_first_chunk()?;
        let (&wait_seconds, rest) = rest.split_first_chunk()?;
        let (&rate, rest) = rest.split_first_chunk()?;
        let (&draw, rest) = rest.split_first_chunk()?;
        let (&has_mirror_copy, rest) = rest.split_first()?;
        let (&rule_length, texts) = rest.split_first_chunk()?;
        let (rule, name) = str::from_utf8(texts)
            .ok()?
            .split_at_checked(u32::from_le_bytes(rule_length) as usize)?;
        Some(Self {
            trace_id: Uuid::from_bytes(trace_id),
            wait_seconds: u32::from_le_bytes(wait_seconds),
            rate: f64::from_le_bytes(rate),
            draw: f64::from_le_bytes(draw),
            rule: rule.to_owned(),
            name: name.to_owned(),
            has_mirror_copy: has_mirror_copy != 0,
        })
    }
}
