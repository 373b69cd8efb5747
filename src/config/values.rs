//! Values that are written as strings: durations, sizes, rates, addresses and names.

use std::{
    fmt::{self, Display},
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    num::NonZeroU32,
    str::FromStr,
    time::Duration,
};

use bytesize::ByteSize;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};
use url::Url;

use crate::base_url::{BadUrl, BaseUrl, http_url};

/// Deserialises a string with `parse`. A number gets the parser's complaint too, which names the unit.
pub fn from_text<'de, D: Deserializer<'de>, T, E: Display>(
    deserializer: D,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> Result<T, D::Error> {
    struct Text<F>(F);

    impl<T, E: Display, F: FnOnce(&str) -> Result<T, E>> de::Visitor<'_> for Text<F> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a string")
        }

        fn visit_str<X: de::Error>(self, text: &str) -> Result<T, X> {
            (self.0)(text.trim()).map_err(X::custom)
        }

        fn visit_i64<X: de::Error>(self, number: i64) -> Result<T, X> {
            self.visit_str(&number.to_string())
        }
    }

    deserializer.deserialize_any(Text(parse))
}

/// Deserialises a field through the string type `V`.
pub fn parsed<'de, V, T, D>(deserializer: D) -> Result<T, D::Error>
where
    V: FromStr<Err: Display> + Into<T>,
    D: Deserializer<'de>,
{
    from_text(deserializer, V::from_str).map(Into::into)
}

macro_rules! deserialize_from_str {
    ($($name:ty),*) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                parsed::<Self, _, _>(deserializer)
            }
        }
    )*};
}

deserialize_from_str!(
    Span,
    Timeout,
    Percent,
    Line,
    Rate,
    Network,
    BaseUrl,
    HttpUrl,
    EntityId,
    MountPath,
    HostName,
    HostAndPort
);

/// A wrapper that gives `$inner` a syntax.
macro_rules! written_form {
    ($(#[$doc:meta])* $name:ident($inner:ty), $expected:literal, $parse:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq)]
        pub struct $name(pub $inner);

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let parse: fn(&str) -> Option<$inner> = $parse;
                parse(text.trim()).map(Self).ok_or(concat!("expected ", $expected))
            }
        }

        impl From<$name> for $inner {
            fn from(value: $name) -> Self {
                value.0
            }
        }

        impl From<$name> for Option<$inner> {
            fn from(value: $name) -> Self {
                Some(value.0)
            }
        }
    };
}

const TEN_YEARS: Duration = Duration::from_secs(10 * 366 * 86_400);

written_form!(
    /// A duration, which may be zero.
    Span(Duration),
    "a duration with its unit, such as \"30s\", \"5m\" or \"24h\", of at most ten years",
    |text| {
        // To humantime, "5M" is five months.
        humantime::parse_duration(text)
            .ok()
            .filter(|duration| *duration <= TEN_YEARS && !text.contains('M'))
    }
);

written_form!(
    /// A duration above zero.
    Timeout(Duration),
    "a duration above zero with its unit, such as \"500ms\" or \"10s\"",
    |text| {
        text.parse::<Span>()
            .ok()
            .map(Duration::from)
            .filter(|duration| !duration.is_zero())
    }
);

written_form!(
    /// A share of a whole.
    Percent(u8),
    "a share from \"0%\" to \"100%\"",
    |text| {
        let number = text.strip_suffix('%')?.trim_end().parse().ok();
        number.filter(|number| *number <= 100)
    }
);

written_form!(
    /// A name or a URI that is written into a document.
    Line(String),
    "a text without control characters",
    |text| {
        let is_forbidden = |character: char| character.is_control() || matches!(character, '\u{fffe}' | '\u{ffff}');
        (!text.is_empty() && !text.contains(is_forbidden)).then(|| text.into())
    }
);

written_form!(
    /// A number of bytes.
    Size(usize),
    "a size of at least 1 KiB with its unit, such as \"256 MiB\" or \"2GB\"",
    |text| {
        let bytes = text.parse::<ByteSize>().ok()?.as_u64();
        usize::try_from(bytes)
            .ok()
            .filter(|bytes| (1000..usize::MAX / 4).contains(bytes))
    }
);

written_form!(
    /// Where to listen.
    Address(SocketAddr),
    "an address and port, such as \"127.0.0.1:8080\" or \"[::]:443\"",
    |text| {
        if text.starts_with("localhost:") {
            return text.to_socket_addrs().ok()?.min();
        }
        text.parse().ok()
    }
);

written_form!(
    /// A network, or a single address.
    Network(IpNet),
    "an IP address or network, such as \"10.0.0.0/8\"",
    |text| {
        text.parse()
            .ok()
            .or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
    }
);

written_form!(
    /// Starts and ends with a slash.
    MountPath(String),
    "a path that starts with a slash, such as \"/mdq/\"",
    |text| {
        let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/-._~".contains(c));
        (is_plain && text.starts_with('/')).then(|| format!("{}/", text.trim_end_matches('/')))
    }
);

written_form!(
    /// A host name in its normal form: lower case, and ASCII.
    HostName(String),
    "a host name without scheme or port, such as \"mdq.example.org\"",
    |text| { url::Host::parse(text).ok().map(|host| host.to_string()) }
);

written_form!(
    /// Where to connect.
    HostAndPort((url::Host, u16)),
    "a host and port, such as \"10.0.0.5:8443\"",
    |text| {
        let (host, port) = text.rsplit_once(':')?;
        Some((url::Host::parse(host).ok()?, port.parse().ok()?))
    }
);

/// An http or https URL without a user name or password.
#[derive(Clone, Debug)]
pub struct HttpUrl(pub Url);

impl FromStr for HttpUrl {
    type Err = BadUrl;

    fn from_str(text: &str) -> Result<Self, BadUrl> {
        http_url(text).map(Self)
    }
}

/// An OpenID Federation entity identifier, kept exactly as written. The URL of its configuration
/// stands for it too.
#[derive(Clone, Debug)]
pub struct EntityId {
    pub text: String,
    pub base: BaseUrl,
}

impl FromStr for EntityId {
    type Err = BadUrl;

    fn from_str(text: &str) -> Result<Self, BadUrl> {
        let text = text.trim();
        let configured_at = text
            .trim_end_matches('/')
            .strip_suffix("/.well-known/openid-federation");
        let text = configured_at.unwrap_or(text);
        Ok(Self {
            text: text.into(),
            base: text.parse()?,
        })
    }
}

/// So many requests in a period.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub count: NonZeroU32,
    pub period: Duration,
}

impl Rate {
    fn parse(text: &str) -> Option<Self> {
        let (count, unit) = text.split_once('/')?;
        let unit = unit.trim();
        if !unit.starts_with(char::is_alphabetic) {
            return None;
        }
        Some(Self {
            count: count.trim().parse().ok()?,
            period: format!("1{unit}").parse::<Timeout>().ok()?.0,
        })
    }

    pub fn per_minute(count: u32) -> Self {
        Self {
            count: NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN),
            period: Duration::from_secs(60),
        }
    }
}

impl FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).ok_or("expected a rate such as \"100/s\", \"600/min\" or \"1000/h\"")
    }
}

/// A list that may be written as its only item.
#[derive(Clone, Debug)]
pub struct OneOrMany<T>(pub Vec<T>);

impl<T> Default for OneOrMany<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMany<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Items<T>(Vec<T>);

        impl<'de, T: Deserialize<'de>> de::Visitor<'de> for Items<T> {
            type Value = Vec<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string or a list of strings")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                T::deserialize(de::value::StrDeserializer::new(text)).map(|item| vec![item])
            }

            fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Vec<T>, A::Error> {
                T::deserialize(de::value::MapAccessDeserializer::new(table)).map(|item| vec![item])
            }

            fn visit_seq<A: de::SeqAccess<'de>>(
                mut self,
                mut items: A,
            ) -> Result<Vec<T>, A::Error> {
                while let Some(item) = items.next_element()? {
                    self.0.push(item);
                }
                // An empty list of certificates or patterns must not pass for no restriction.
                if self.0.is_empty() {
                    Err(de::Error::custom("expected at least one item"))
                } else {
                    Ok(self.0)
                }
            }
        }

        deserializer.deserialize_any(Items(Vec::new())).map(Self)
    }
}

/// One rule of a `validate` method.
pub fn require(condition: bool, complaint: &'static str) -> Result<(), &'static str> {
    if condition { Ok(()) } else { Err(complaint) }
}

/// Runs a table's own checks while it is deserialised, so that their complaints get its line.
macro_rules! validated {
    ($($name:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                // `#[serde(remote = "Self")]` made the derived code an inherent function.
                let table = Self::deserialize(deserializer)?;
                table.validate().map_err(serde::de::Error::custom)?;
                Ok(table)
            }
        }
    )*};
}

pub(super) use validated;
