//! JSON, for the configuration. A general library and its floating point would add a quarter to every module.

const MAX_DEPTH: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub enum Value {
    Null,
    Flag(bool),
    /// In thousandths, rounded down. `None` if it is negative or too large: no setting has a use for those.
    Number(Option<u64>),
    Text(String),
    Array(Vec<Value>),
    Object(Vec<(String, Value)>),
}

impl Value {
    #[inline]
    pub fn as_bool(&self) -> Option<bool> {
        if let Self::Flag(flag) = self { Some(*flag) } else { None }
    }

    #[inline]
    pub fn thousandths(&self) -> Option<u64> {
        if let Self::Number(number) = self { *number } else { None }
    }

    #[inline]
    pub fn as_str(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    #[inline]
    pub fn is(&self, text: &str) -> bool {
        self.as_str() == Some(text)
    }

    #[inline]
    pub fn as_array(&self) -> Option<&[Self]> {
        if let Self::Array(elements) = self { Some(elements) } else { None }
    }

    #[inline]
    pub fn as_object(&self) -> Option<&[(String, Self)]> {
        if let Self::Object(members) = self { Some(members) } else { None }
    }

    #[inline]
    pub fn get(&self, key: &str) -> Option<&Self> {
        self.as_object()?.iter().find(|(name, _)| name == key).map(|(_, value)| value)
    }
}

/// The error is the offset at which reading stopped. A repeated key is one, since it would hide a setting.
#[inline]
pub fn parse(text: &[u8]) -> Result<Value, usize> {
    let mut parser = Parser(text);
    parser.value(0).filter(|_| parser.0.is_empty()).ok_or(text.len() - parser.0.len())
}

struct Parser<'a>(&'a [u8]);

impl<'a> Parser<'a> {
    #[inline]
    fn eat(&mut self, token: &[u8]) -> bool {
        self.0.strip_prefix(token).map(|rest| self.0 = rest).is_some()
    }

    #[inline]
    fn take_while(&mut self, test: fn(&u8) -> bool) -> &'a [u8] {
        self.0.split_off(..self.0.iter().take_while(|byte| test(byte)).count()).unwrap_or_default()
    }

    #[inline]
    fn space(&mut self) {
        self.take_while(|byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n'));
    }

    #[inline]
    fn value(&mut self, depth: usize) -> Option<Value> {
        self.space();
        let value = match () {
            () if depth > MAX_DEPTH => return None,
            () if self.eat(b"null") => Value::Null,
            () if self.eat(b"true") => Value::Flag(true),
            () if self.eat(b"false") => Value::Flag(false),
            () if self.eat(b"\"") => Value::Text(self.string()?),
            () if self.eat(b"[") => {
                let mut elements = Vec::new();
                while self.goes_on(b"]", elements.is_empty())? {
                    elements.push(self.value(depth + 1)?);
                }
                Value::Array(elements)
            }
            () if self.eat(b"{") => {
                let mut members = Vec::<(String, Value)>::new();
                while self.goes_on(b"}", members.is_empty())? {
                    let Value::Text(key) = self.value(depth + 1)? else { return None };
                    (members.iter().all(|(earlier, _)| *earlier != key) && self.eat(b":")).then_some(())?;
                    members.push((key, self.value(depth + 1)?));
                }
                Value::Object(members)
            }
            () => self.number()?,
        };
        self.space();
        Some(value)
    }

    /// Whether another element follows.
    #[inline]
    fn goes_on(&mut self, close: &[u8], is_first: bool) -> Option<bool> {
        self.space();
        if self.eat(close) { Some(false) } else { (is_first || self.eat(b",")).then_some(true) }
    }

    #[inline]
    fn digits(&mut self) -> Option<&'a [u8]> {
        Some(self.take_while(u8::is_ascii_digit)).filter(|digits| !digits.is_empty())
    }

    #[inline]
    fn number(&mut self) -> Option<Value> {
        let negative = self.eat(b"-");
        let whole = self.digits().filter(|digits| !matches!(digits, [b'0', _, ..]))?;
        let fraction = if self.eat(b".") { self.digits()? } else { &[] };
        let mut point = whole.len() as i64 + 3;
        if self.eat(b"e") || self.eat(b"E") {
            let sign = if self.eat(b"+") || !self.eat(b"-") { 1 } else { -1 };
            point += sign
                * self
                    .digits()?
                    .iter()
                    .fold(0, |exponent, digit| (exponent * 10 + i64::from(digit - b'0')).min(1 << 20));
        }
        let mut digits = whole.iter().chain(fraction).chain(core::iter::repeat(&b'0')).take(point.max(0) as usize);
        let thousandths =
            digits.try_fold(0u64, |number, digit| number.checked_mul(10)?.checked_add((digit - b'0').into()));
        Some(Value::Number(thousandths.filter(|_| !negative)))
    }

    #[inline]
    fn code_unit(&mut self) -> Option<u32> {
        self.0.split_off(..4)?.iter().try_fold(0, |unit, &digit| Some(unit * 16 + char::from(digit).to_digit(16)?))
    }

    #[inline]
    fn string(&mut self) -> Option<String> {
        let mut text = String::new();
        loop {
            text.push_str(core::str::from_utf8(self.take_while(|byte| !matches!(byte, b'"' | b'\\' | ..0x20))).ok()?);
            if self.eat(b"\"") {
                return Some(text);
            }
            self.eat(b"\\").then_some(())?;
            text.push(match *self.0.split_off_first()? {
                b'u' => match self.code_unit()? {
                    high @ 0xd800..0xdc00 if self.eat(b"\\u") => {
                        let low = self.code_unit().filter(|low| (0xdc00..0xe000).contains(low))?;
                        char::from_u32(0x10000 + ((high - 0xd800) << 10) + (low - 0xdc00))?
                    }
                    unit => char::from_u32(unit)?,
                },
                escape => b"\"\\/bfnrt"
                    .iter()
                    .zip(b"\"\\/\x08\x0c\n\r\t")
                    .find(|(letter, _)| **letter == escape)
                    .map(|(_, &byte)| byte.into())?,
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agrees(ours: &Value, theirs: &serde_json::Value) -> bool {
        match ours {
            Value::Null => theirs.is_null(),
            Value::Flag(flag) => theirs == flag,
            Value::Text(text) => theirs == text,
            Value::Number(Some(number)) => {
                theirs.as_f64().is_some_and(|exact| (exact * 1000.0 - *number as f64).abs() <= 1.0 + exact * 1e-9)
            }
            Value::Number(None) => theirs.as_f64().is_some_and(|exact| exact.is_sign_negative() || exact > 1e16),
            Value::Array(elements) => theirs.as_array().is_some_and(|other| {
                other.len() == elements.len() && elements.iter().zip(other).all(|(a, b)| agrees(a, b))
            }),
            Value::Object(members) => theirs.as_object().is_some_and(|other| {
                other.len() == members.len() && members.iter().all(|(key, value)| agrees(value, &other[key]))
            }),
        }
    }

    #[test]
    fn it_reads_and_refuses_what_serde_json_does() {
        let sample =
            r#"{"first": [0, 12.5, 4.096e3, 25E-1, -1, true, null, {}], "second" : "\"é\u00e9\ud83d\ude00\n\/"} "#
                .as_bytes();
        let (mut random, mut read) = (fastrand::Rng::with_seed(7), 0);
        for _ in 0..20_000 {
            let mut text = sample.to_vec();
            for _ in 0..random.usize(..3) {
                let at = random.usize(..text.len());
                text.splice(at..at + random.usize(..2), random.bool().then(|| sample[random.usize(..sample.len())]));
            }
            match (parse(&text), serde_json::from_slice(&text)) {
                (Ok(ours), Ok(theirs)) if agrees(&ours, &theirs) => read += 1,
                (Err(_), Err(_)) => {}
                (Ok(_), Err(error)) if error.to_string().starts_with("number out of range") => {}
                other => panic!("{}: {other:?}", text.escape_ascii()),
            }
        }
        assert!((5000..15_000).contains(&read), "{read}");
    }

    #[test]
    fn a_repeated_key_and_deep_nesting_are_refused() {
        assert_eq!(parse(br#"{"a": 1, "a": 2}"#), Err(12));
        assert_eq!(parse(&[b'['; 100_000]), Err(MAX_DEPTH + 1));
    }
}
