//! The plugin configuration. It is read at start-up, the one time that the filter allocates.
//!
//! The functions that read it are inline, so that they are compiled with the policy crate, for size alone.

pub mod json;

use super::http::carriers::CARRIERS;
use crate::tables::Rules;
use json::Value;

const KEYS: &str =
    "service, direction, mode, key, on_inconclusive, on_retry, context, max_runs, run_timeout, verdict_header";
pub const MAX_RUNS: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Inbound,
    Outbound,
    /// One proxy stands between all services, so each request is its caller's call too.
    Both,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Config {
    pub services: Vec<String>,
    pub direction: Option<Direction>,
    /// The set of subjects in `enforce`.
    pub enforced: u64,
    /// Names in `mode` that are no subject of this module, as while a policy is being added or removed.
    pub unknown_subjects: Vec<String>,
    pub secrets: Vec<String>,
    pub deny_inconclusive: bool,
    /// A retry is judged even if nothing is known of the attempts before it.
    pub trusts_retries: bool,
    /// Which of [`CARRIERS`] to use.
    pub carriers: [bool; 3],
    pub by_request_id: bool,
    pub max_runs: u32,
    pub run_timeout_millis: u64,
    pub verdict_header: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            services: Vec::new(),
            direction: None,
            enforced: 0,
            unknown_subjects: Vec::new(),
            secrets: Vec::new(),
            deny_inconclusive: true,
            trusts_retries: true,
            carriers: [true, true, false],
            by_request_id: false,
            max_runs: 4096,
            run_timeout_millis: 300_000,
            verdict_header: false,
        }
    }
}

/// Whether the value is the first of two words.
#[inline]
fn is_first(value: &Value, first: &str, second: &str) -> Option<bool> {
    value.as_str().filter(|&word| word == first || word == second).map(|word| word == first)
}

#[inline]
fn text(value: &Value) -> Option<String> {
    value.as_str().filter(|text| !text.trim_ascii().is_empty()).map(str::to_owned)
}

/// One text, or a list of one or more.
#[inline]
fn texts(value: &Value) -> Option<Vec<String>> {
    let list = value.as_array().unwrap_or(core::slice::from_ref(value));
    list.iter().map(text).collect::<Option<Vec<_>>>().filter(|texts| !texts.is_empty())
}

#[inline]
fn printable(name: &str) -> String {
    name.chars().take(100).map(|letter| if letter.is_ascii_graphic() { letter } else { '?' }).collect()
}

/// Istio passes every number as a double.
#[inline]
fn whole_number(value: &Value) -> Option<u64> {
    value.thousandths().filter(|number| number.is_multiple_of(1000)).map(|number| number / 1000)
}

#[inline]
fn millis(value: &Value) -> Option<u64> {
    let Some(text) = value.as_str() else { return value.thousandths() };
    let units = [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000)];
    units.iter().find_map(|(unit, scale)| text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(*scale))
}

impl Config {
    /// An error names the key. It never repeats a value, which could be a secret.
    #[inline]
    pub fn parse(text: &[u8], rules: &Rules) -> Result<Self, String> {
        let mut config = Self::default();
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        if text.trim_ascii().is_empty() {
            return Ok(config);
        }
        let settings = match json::parse(text) {
            Ok(Value::Object(settings)) => settings,
            Ok(_) => return Err("the configuration must be a JSON object".to_owned()),
            Err(offset) => return Err(format!("the configuration is not JSON, or repeats a key, at byte {offset}")),
        };
        for (key, value) in &settings {
            config.set(key, value, rules)?;
        }
        let error = match config.direction {
            // All requests of a call tree have one id, and here they would all be in one place.
            Some(Direction::Both) if config.by_request_id => {
                "`direction` is `both`, so `context` cannot have `request_id`"
            }
            Some(Direction::Both) if !config.services.is_empty() => "`direction` is `both`, which takes no `service`",
            Some(Direction::Both) => return Ok(config),
            _ if config.enforced != 0 && config.secrets.is_empty() => {
                "`mode` is `enforce`, which needs a `key`: make one with `safepar key`"
            }
            _ => return Ok(config),
        };
        Err(error.to_owned())
    }

    #[inline]
    fn set(&mut self, key: &str, value: &Value, rules: &Rules) -> Result<(), String> {
        let must_be = |expected: &str| format!("`{key}` must be {expected}");
        match key {
            "service" => {
                self.services = texts(value).ok_or_else(|| must_be("the name of a service, or a list of them"))?
            }
            "direction" => {
                self.direction = Some(match is_first(value, "inbound", "outbound") {
                    Some(true) => Direction::Inbound,
                    Some(false) => Direction::Outbound,
                    None if value.is("both") => Direction::Both,
                    None => return Err(must_be("`inbound`, `outbound` or `both`")),
                });
            }
            "mode" => (self.enforced, self.unknown_subjects) = modes(value, rules)?,
            "key" => {
                self.secrets = texts(value).ok_or_else(|| must_be("a string that is not empty, or a list of them"))?
            }
            "on_retry" => {
                self.trusts_retries = is_first(value, "last_attempt", "inconclusive")
                    .ok_or_else(|| must_be("`last_attempt` or `inconclusive`"))?;
            }
            "on_inconclusive" => {
                self.deny_inconclusive =
                    is_first(value, "deny", "allow").ok_or_else(|| must_be("`deny` or `allow`"))?;
            }
            "context" => {
                let names = value.as_array().unwrap_or_default();
                let known =
                    |name: &Value| name.is("request_id") || CARRIERS.iter().any(|carrier| name.is(carrier.setting));
                if names.is_empty() || !names.iter().all(known) {
                    return Err(must_be("a list of one or more of `baggage`, `header`, `tracestate`, `request_id`"));
                }
                self.carriers = CARRIERS.each_ref().map(|carrier| names.iter().any(|name| name.is(carrier.setting)));
                self.by_request_id = names.iter().any(|name| name.is("request_id"));
            }
            "max_runs" => {
                let slots = whole_number(value).filter(|slots| (1..=MAX_RUNS.into()).contains(slots));
                self.max_runs = slots.ok_or_else(|| must_be("a whole number from 1 to 1048576"))? as u32;
            }
            "run_timeout" => {
                let timeout = millis(value).filter(|millis| (1..=604_800_000).contains(millis));
                self.run_timeout_millis = timeout
                    .ok_or_else(|| must_be("seconds, or a time such as `500ms`, `30s`, `5m` or `2h`, up to a week"))?;
            }
            "verdict_header" => self.verdict_header = value.as_bool().ok_or_else(|| must_be("`true` or `false`"))?,
            _ => return Err(format!("unknown key `{}`: the keys are {KEYS}", printable(key))),
        }
        Ok(())
    }

    pub fn enforces(&self, subject: usize) -> bool {
        self.enforced.checked_shr(subject as u32).is_some_and(|rest| rest & 1 == 1)
    }
}

/// The set of subjects in `enforce`, and the names that are none.
#[inline]
fn modes(value: &Value, rules: &Rules) -> Result<(u64, Vec<String>), String> {
    let by_name = value.as_object();
    let enforces = |mode: &Value| {
        is_first(mode, "enforce", "audit")
            .ok_or("`mode` must be `audit` or `enforce`, or an object with one of them for each policy and for `*`")
    };
    let others = by_name.map_or(Some(value), |_| value.get("*")).map_or(Ok(false), enforces)?;
    let mut set = 0;
    for (index, name) in rules.subjects().enumerate() {
        set |= u64::from(value.get(name).map_or(Ok(others), enforces)?) << index;
    }
    let mut unknown = Vec::new();
    for (name, mode) in by_name.into_iter().flatten() {
        enforces(mode)?;
        unknown.extend((name != "*" && !rules.subjects().any(|known| known == name)).then(|| printable(name)));
    }
    Ok((set, unknown))
}

#[cfg(test)]
mod tests {
    use super::*;

    static RULES: Rules = Rules { protections: &["first", "second"], ..Rules::EMPTY };

    fn parse(json: &str) -> Result<Config, String> {
        Config::parse(json.as_bytes(), &RULES)
    }

    #[test]
    fn every_key_is_read() {
        let json = r#"{"service": ["a", "b"], "on_retry": "inconclusive", "direction": "outbound", "mode": {"*": "enforce", "first": "audit", "third": "audit"},
            "key": ["new", "old"], "on_inconclusive": "allow", "context": ["tracestate", "request_id"],
            "max_runs": 8.0, "run_timeout": "2m", "verdict_header": true}"#;
        let expected = Config {
            services: vec!["a".to_owned(), "b".to_owned()],
            unknown_subjects: vec!["third".to_owned()],
            trusts_retries: false,
            direction: Some(Direction::Outbound),
            enforced: 0b10,
            secrets: vec!["new".to_owned(), "old".to_owned()],
            deny_inconclusive: false,
            carriers: [false, false, true],
            by_request_id: true,
            max_runs: 8,
            run_timeout_millis: 120_000,
            verdict_header: true,
        };
        assert_eq!(parse(json), Ok(expected));
        assert_eq!(parse(" "), Ok(Config::default()));
        assert_eq!(parse("\u{feff}{\"run_timeout\": 0.5}").unwrap().run_timeout_millis, 500);
    }

    #[test]
    fn a_bad_value_is_refused_by_the_name_of_its_key_and_never_repeated() {
        let mut random = fastrand::Rng::with_seed(5);
        let wrong =
            ["null", "-1", "1e300", "\"\"", "[]", "[7, \"hunter2\"]", "{\"*\": [\"hunter2\"]}", "[[\"hunter2\"]]"];
        for _ in 0..500 {
            let key = random.choice(KEYS.split(", ").collect::<Vec<_>>()).unwrap();
            let error = parse(&format!("{{\"{key}\": {}}}", random.choice(wrong).unwrap())).unwrap_err();
            assert!(error.starts_with(&format!("`{key}` must be")) && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        assert!(parse(r#"{"mod": "audit"}"#).unwrap_err().starts_with("unknown key `mod`"));
        assert!(parse(r#"{"mode": "enforce"}"#).unwrap_err().contains("needs a `key`"));
        assert!(parse(r#"{"mode": {"third": "enfroce"}}"#).unwrap_err().starts_with("`mode` must be"));
        assert!(parse(r#"{"mode": "enforce", "direction": "both"}"#).is_ok(), "no state leaves it, so it needs no key");
        assert!(parse(r#"{"direction": "both", "service": "a"}"#).unwrap_err().contains("no `service`"));
        assert!(parse(r#"{"direction": "both", "context": ["request_id"]}"#).unwrap_err().contains("`request_id`"));
        assert!(parse("{\"mode\": ").unwrap_err().contains("at byte 9"));
    }
}
