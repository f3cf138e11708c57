//! Compares releases by their versions, for the operator `release`.

use std::cmp::Ordering;

/// A release such as `shop@1.2.0-beta.1+77`, or only its version.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Release {
    package: Option<String>,
    numbers: [u64; 4],
    pre_release: Option<String>,
}

impl Release {
    /// Returns `None` unless the version is one to four numbers with dots between them.
    pub fn parse(text: &str) -> Option<Self> {
        let (package, version) = text.trim().rsplit_once('@').unwrap_or(("", text.trim()));
        let without_build = version.split('+').next()?;
        let (core, pre_release) = without_build.split_once('-').unwrap_or((without_build, ""));

        let mut numbers = [0; 4];
        for (index, part) in core.split('.').enumerate() {
            *numbers.get_mut(index)? = part.parse().ok()?;
        }
        let present = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        Some(Self {
            package: present(package),
            numbers,
            pre_release: present(pre_release),
        })
    }

    /// Orders this release against `wanted`. If that names a package, other packages have no order.
    pub fn compare(&self, wanted: &Self) -> Option<Ordering> {
        if wanted.package.is_some() && wanted.package != self.package {
            return None;
        }
        let by_pre_release = match (&self.pre_release, &wanted.pre_release) {
            (None, None) => Ordering::Equal,
            (None, Some(_)) => Ordering::Greater,
            (Some(_), None) => Ordering::Less,
            (Some(own), Some(other)) => identifiers(own).cmp(identifiers(other)),
        };
        Some(self.numbers.cmp(&wanted.numbers).then(by_pre_release))
    }
}

/// Returns the parts of a pre-release as Semantic Versioning orders them: numbers before words.
fn identifiers(pre_release: &str) -> impl Iterator<Item = Result<u64, &str>> {
    pre_release
        .split('.')
        .map(|part| part.parse().map_err(|_| part))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_ordered_by_number_and_not_by_text() {
        for (release, wanted, order) in [
            ("2.9.0", "2.10.0", Some(Ordering::Less)),
            ("shop@1.2", "1.2.0", Some(Ordering::Equal)),
            (
                "@scope/shop@1.2.0+77",
                "@scope/shop@1.2.0",
                Some(Ordering::Equal),
            ),
            ("1.2.0-rc.2", "1.2.0", Some(Ordering::Less)),
            ("1.2.0-rc.10", "1.2.0-rc.2", Some(Ordering::Greater)),
            ("cart@2.0.0", "shop@1.0.0", None),
            ("a1b2c3", "1.0.0", None),
        ] {
            let wanted = Release::parse(wanted).unwrap();
            let got = Release::parse(release).and_then(|release| release.compare(&wanted));
            assert_eq!(got, order, "{release}");
        }
    }
}
