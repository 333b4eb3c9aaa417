//! What a rule reads of a call's keys: whether it applies, and under which key and limit.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrayvec::ArrayString;
use ipnet::IpNet;
use sluicegate_core::Key;
use sluicegate_core::slot::{Attempt, KeyText};

use crate::matching::{Overrides, Test};
use crate::silence::WantedKey;
use crate::{By, Condition};

/// The key whose IPv6 addresses stand for their network, since one client has all of it.
const CLIENT_ADDRESS: &str = "http.ip";
const CLIENT_PREFIX: u8 = 64;
const ADDRESS_BITS: u8 = 128;
/// A combination up to this long is put together without allocating.
const INLINE_BYTES: usize = 256;

/// Room to put a call's key together.
#[derive(Debug, Default)]
pub struct KeyRoom<'a> {
    supplied: Option<Key<'a>>,
    text: KeyText,
    joined: Option<ArrayString<INLINE_BYTES>>,
}

/// A rule's `when`, `by` and `overrides`, made ready once for all its resources.
#[derive(Debug)]
pub(crate) struct Selector {
    when: Vec<(WantedKey, Test)>,
    by: Vec<WantedKey>,
    overrides: Overrides,
    /// Whether a call has met the conditions.
    was_met: AtomicBool,
}

/// A call's value of `by`, unless the rule has none, and its override.
pub(crate) type Selection<'r> = (Option<Cow<'r, str>>, Option<f64>);

#[inline(always)]
fn look_up<'a: 'r, 'r>(
    wanted: &WantedKey,
    attempt: &Attempt<'a>,
    supplied: &'r mut Option<Key<'a>>,
) -> Option<&'r Key<'a>> {
    let key = match &wanted.by {
        By::Key(name) => attempt.key(name).or_else(|| Some(supplied.insert(attempt.supplied_key(name)?))),
        By::Arg(position) => attempt.arg(*position),
        By::All(_) => None,
    };
    let key = key.filter(|key| !key.is_absent());
    wanted.note(key.is_some(), attempt);
    key
}

impl Selector {
    /// `None` for a rule that reads no key.
    pub(crate) fn new(
        by: Option<&By>,
        when: &BTreeMap<String, Condition>,
        overrides: &BTreeMap<String, f64>,
    ) -> Option<Self> {
        (by.is_some() || !when.is_empty()).then(|| Self {
            when: when.iter().map(|(key, it)| (WantedKey::new(key.as_str().into()), Test::new(it))).collect(),
            by: by.map_or(&[][..], By::parts).iter().cloned().map(WantedKey::new).collect(),
            overrides: Overrides::new(overrides),
            was_met: when.is_empty().into(),
        })
    }

    pub(crate) fn wanted_keys(&self) -> impl Iterator<Item = &WantedKey> {
        self.when.iter().map(|(key, _)| key).chain(&self.by)
    }

    /// Gives each condition that names an API group the paths which the group now has.
    pub(crate) fn bind_groups(&self, paths_of: impl Fn(&str) -> Vec<Arc<Test>>) {
        for (name, bound) in self.when.iter().filter_map(|(_, test)| test.group()) {
            let paths = paths_of(name);
            let pointers = |all: &[Arc<Test>]| all.iter().map(Arc::as_ptr).collect::<Vec<_>>();
            // A pooled rule is bound once for each of its resources, and a store waits for every reader.
            if bound.load().as_deref().map_or_else(Vec::new, |all| pointers(all)) != pointers(&paths) {
                bound.store((!paths.is_empty()).then(|| Arc::new(paths)));
            }
        }
    }

    pub(crate) fn undefined_group(&self) -> Option<&str> {
        let mut groups = self.when.iter().filter_map(|(_, test)| test.group());
        groups.find(|(_, paths)| paths.load().is_none()).map(|(name, _)| name)
    }

    pub(crate) fn has_conditions(&self) -> bool {
        !self.when.is_empty()
    }

    /// `None` if the rule does not apply to the call.
    #[inline]
    pub(crate) fn select<'a: 'r, 'r>(
        &self,
        attempt: &Attempt<'a>,
        room: &'r mut KeyRoom<'a>,
    ) -> Option<Selection<'r>> {
        let KeyRoom { supplied, text, joined } = room;
        if self.has_conditions() && !self.meets_conditions(attempt) {
            return None;
        }
        let selection = match &self.by[..] {
            [] => (None, None),
            [only] => {
                let key = look_up(only, attempt, supplied)?;
                let by_address = self.overrides.for_address(key);
                let value = group_of(only, key, by_address.map_or(0, |(prefix, _)| prefix), text)?;
                (Some(value.into()), self.overrides.for_text(value).or(by_address.map(|(_, limit)| limit)))
            }
            _ => {
                let value = self.combine(attempt, joined.insert(ArrayString::new()))?;
                let limit = self.overrides.for_text(&value);
                (Some(value), limit)
            }
        };
        Some(selection).filter(|(_, limit)| limit.is_none_or(f64::is_finite))
    }

    pub(crate) fn is_one_key(&self) -> bool {
        self.by.len() == 1 && !self.has_conditions() && self.overrides.is_empty()
    }

    #[inline(always)]
    pub(crate) fn first_key<'a: 'r, 'r>(
        &self,
        attempt: &Attempt<'a>,
        room: &'r mut KeyRoom<'a>,
    ) -> Option<&'r str> {
        let first = self.by.first()?;
        group_of(first, look_up(first, attempt, &mut room.supplied)?, 0, &mut room.text)
    }

    pub(crate) fn was_ever_met(&self) -> bool {
        self.was_met.load(Relaxed)
    }

    fn meets_conditions(&self, attempt: &Attempt<'_>) -> bool {
        let is_met = self
            .when
            .iter()
            .all(|(key, test)| test.is_met_by(look_up(key, attempt, &mut None), attempt.is_inbound()));
        if is_met && !self.was_ever_met() {
            self.was_met.store(true, Relaxed);
        }
        is_met
    }

    /// Joins the values with commas. Commas and backslashes within them get a backslash, so no two combinations agree.
    #[inline(never)]
    fn combine<'r>(
        &self,
        attempt: &Attempt<'_>,
        inline: &'r mut ArrayString<INLINE_BYTES>,
    ) -> Option<Cow<'r, str>> {
        let mut long = String::new();
        let mut push = |piece: &str| {
            if !long.is_empty() || inline.try_push_str(piece).is_err() {
                long.extend([if long.is_empty() { inline.as_str() } else { "" }, piece]);
            }
        };
        for (index, part) in self.by.iter().enumerate() {
            let (mut supplied, mut text) = (None, KeyText::default());
            let mut rest = group_of(part, look_up(part, attempt, &mut supplied)?, 0, &mut text)?;
            push(if index == 0 { "" } else { "," });
            while let Some(special) = rest.find([',', '\\']) {
                [&rest[..special], "\\", &rest[special..=special]].into_iter().for_each(&mut push);
                rest = &rest[special + 1..];
            }
            push(rest);
        }
        Some(if long.is_empty() { Cow::Borrowed(inline) } else { Cow::Owned(long) })
    }
}

/// The text that a value is counted under. A client's IPv6 address stands for its network, or for the narrower one with
/// this prefix that has an override.
#[inline(always)]
fn group_of<'r>(
    wanted: &WantedKey,
    key: &'r Key<'_>,
    override_prefix: u8,
    room: &'r mut KeyText,
) -> Option<&'r str> {
    let by_name = matches!(&wanted.by, By::Key(name) if name == CLIENT_ADDRESS).then_some(CLIENT_PREFIX);
    match key
        .client_prefix()
        .or(by_name)
        .and_then(|prefix| Some((key.address()?, prefix.max(override_prefix))))
    {
        None => key.text(room),
        Some((address, prefix)) if address.is_ipv4() || prefix >= ADDRESS_BITS => {
            Some(room.spell_address(address))
        }
        Some((address, prefix)) => {
            Some(room.spell_network(IpNet::new(address, prefix).ok()?.network(), prefix))
        }
    }
}
