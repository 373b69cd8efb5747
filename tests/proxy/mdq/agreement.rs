//! Every output follows one rule, whatever state each upstream is in.

use std::fs;

use fastrand::Rng;

use crate::harness::{saml::*, *};

const CASES: u64 = 48;
const TEXT: &str = "text/plain";
const IDS: [&str; 4] = ["urn:e:0", "urn:e:1", "urn:e:2", "urn:e:3"];

/// What one upstream has of one entity.
#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Has,
    Lacks,
    Excluded,
    Malformed,
    IllFormed,
    Expired,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    File,
    Folder,
    Feed,
    Responder,
    /// A responder that has never answered.
    Down,
}

#[derive(Clone, Debug)]
struct Source {
    rank: usize,
    kind: Kind,
    states: [State; 4],
}

#[derive(Debug)]
struct Case {
    sources: Vec<Source>,
    signs: bool,
    pass_over: bool,
}

impl Source {
    /// Base64 has no hyphen, so no signature holds this by chance.
    fn mark(&self) -> String {
        format!("rank-{}", self.rank)
    }

    fn entity(&self, number: usize) -> Option<String> {
        let (attributes, child) = match self.states[number] {
            State::Lacks => return None,
            State::Has | State::Excluded => ("", ""),
            State::Malformed => ("validUntil='soon'", ""),
            State::IllFormed => ("", "<Extensions><undeclared:a/></Extensions>"),
            State::Expired => ("validUntil='2020-01-01T00:00:00Z'", ""),
        };
        let mark = self.mark();
        let role = format!(
            "{child}<IDPSSODescriptor><Extensions><UIInfo xmlns='urn:oasis:names:tc:SAML:metadata:ui'>\
             <DisplayName>{mark}</DisplayName></UIInfo></Extensions></IDPSSODescriptor>"
        );
        Some(with_first_child(
            &entity_with(IDS[number], &mark, attributes),
            &role,
        ))
    }

    /// It has an entity of its own too, so that it never expires as a whole.
    fn feed(&self) -> String {
        let entities = (0..IDS.len()).filter_map(|number| self.entity(number));
        let own = entity(&format!("urn:{}", self.mark()), "");
        aggregate("", &entities.chain([own]).collect::<Vec<_>>())
    }

    fn answer(&self, seen: &Seen) -> Answer {
        let path = seen.path();
        let Some((_, asked)) = path.split_once("/entities/") else {
            return metadata(self.feed());
        };
        let number = IDS
            .iter()
            .position(|id| asked == *id || asked == hashed(id));
        let Some((number, entity)) = number.and_then(|each| Some((each, self.entity(each)?)))
        else {
            return Answer::status(404);
        };
        match seen.header("accept") {
            Some(TEXT) if self.states[number] == State::Has => Answer::new(200, TEXT, self.mark()),
            Some(TEXT) => Answer::status(406),
            _ => metadata(entity),
        }
    }

    fn excluded(&self) -> Vec<&str> {
        let excluded = (0..IDS.len()).filter(|number| self.states[*number] == State::Excluded);
        excluded.map(|number| IDS[number]).collect()
    }

    /// Its keys in the configuration, and its server.
    fn set_up(&self, folder: &Folder) -> (String, Upstream) {
        let source = self.clone();
        let server = Upstream::new(move |seen| match source.kind {
            Kind::Down => Answer::status(500),
            _ => source.answer(seen),
        });
        let name = self.mark();
        let mut keys = match self.kind {
            Kind::Responder | Kind::Down => format!("url = '{}'", server.url),
            Kind::Feed => format!("aggregate = '{}feed.xml'", server.url),
            Kind::File => {
                folder.write(&name, self.feed());
                format!("aggregate = '{name}'")
            }
            Kind::Folder => {
                fs::create_dir(folder.path().join(&name)).unwrap();
                folder.write(
                    &format!("{name}/own.xml"),
                    entity(&format!("urn:{name}"), ""),
                );
                for number in 0..IDS.len() {
                    let entities = Vec::from_iter(self.entity(number));
                    folder.write(&format!("{name}/{number}.xml"), aggregate("", &entities));
                }
                format!("aggregate = '{name}'")
            }
        };
        if !self.excluded().is_empty() {
            keys += &format!(", exclude = {{ entity_id = {:?} }}", self.excluded());
        }
        (keys + ", trusted = true", server)
    }
}

impl Case {
    fn draw(seed: u64) -> Self {
        use Kind::*;
        use State::*;

        let mut random = Rng::with_seed(seed);
        let kinds = [
            File, File, Folder, Folder, Feed, Feed, Responder, Responder, Responder, Down,
        ];
        let states = [
            Has, Has, Lacks, Lacks, Excluded, Malformed, IllFormed, Expired,
        ];
        let source = |rank| Source {
            rank,
            kind: random.choice(kinds).unwrap(),
            states: IDS.map(|_| random.choice(states).unwrap()),
        };
        Self {
            sources: (0..3).map(source).collect(),
            signs: seed.is_multiple_of(2),
            pass_over: seed % 4 < 2,
        }
    }

    /// The table in the manual.
    fn winner(&self, number: usize) -> Option<&Source> {
        for source in &self.sources {
            match (source.states[number], source.kind == Kind::Down) {
                (State::Has, false) => return Some(source),
                (State::Excluded, _) | (State::Lacks, false) => {}
                _ if self.pass_over => {}
                _ => return None,
            }
        }
        None
    }

    async fn check_lookups(&self, proxy: &Proxy, number: usize) {
        let id = IDS[number];
        let winner = self.winner(number);
        let expected = winner.map(Source::mark);
        for name in [id.into(), hashed(id)] {
            for accept in [SAML, "application/json"] {
                let got = proxy.entity(&name).with("accept", accept).await;
                assert_eq!(mark_in(&got), expected, "{name} as {accept}: {self:#?}");
            }
            let is_unchecked =
                |own: &&Source| own.kind == Kind::Responder && own.excluded().is_empty();
            let in_text = winner.filter(is_unchecked).map(Source::mark);
            let got = proxy.entity(&name).with("accept", TEXT).await;
            assert_eq!(mark_in(&got), in_text, "{name} as text: {self:#?}");
        }
        let explained = proxy.admin(&format!("/explain?identifier={id}")).await;
        let parts = explained.json()["mounts"][0]["upstreams"].clone();
        let answered = (0..3).find(|rank| parts[rank]["part"] == "answered");
        assert_eq!(
            answered,
            winner.map(|own| own.rank),
            "{id} in {parts}: {self:#?}"
        );
    }

    async fn check_lists(&self, proxy: &Proxy) {
        let winners = (0..IDS.len()).filter_map(|number| Some((IDS[number], self.winner(number)?)));
        let expected: Vec<_> = winners
            .map(|(id, own)| format!("{id} {}", own.mark()))
            .collect();
        let is_whole = self.sources.iter().all(|source| source.kind != Kind::Down);
        for path in ["entities", "entities/all", "discofeed"] {
            let got = proxy.get(&format!("/mdq/{path}")).await;
            if !is_whole {
                assert!(got.status >= 500, "{path}: {self:#?}");
                continue;
            }
            let mut listed = match (got.status, path) {
                // A list that is empty because a file has expired is an outage.
                (404 | 502, "entities/all") => Vec::new(),
                (_, "discofeed") => got
                    .json()
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(feed_row)
                    .collect(),
                _ => contents(got.text()),
            };
            listed.retain(|line| line.starts_with("urn:e:"));
            listed.sort();
            assert_eq!(listed, expected, "{path}: {self:#?}");
        }
        if is_whole {
            let mut probe = proxy
                .folder
                .command(&["check", "-c", "probed.toml", "--probe"]);
            let output = tokio::task::spawn_blocking(move || probe.output()).await;
            let said = String::from_utf8(output.unwrap().unwrap().stdout).unwrap();
            let (_, rest) = said.split_once("entities/all").unwrap();
            let count = rest.split_whitespace().nth(1).unwrap();
            assert_eq!(count, expected.len().to_string(), "{said}: {self:#?}");
        }
    }
}

fn mark_in(got: &Got) -> Option<String> {
    let start = got.text().find("rank-").filter(|_| got.status == 200)?;
    Some(got.text()[start..][.."rank-0".len()].into())
}

fn feed_row(row: &Value) -> String {
    let [id, mark] = [&row["entityID"], &row["DisplayNames"][0]["value"]].map(Value::as_str);
    format!("{} {}", id.unwrap(), mark.unwrap())
}

#[tokio::test]
async fn lookups_lists_discovery_other_types_explain_and_the_probe_agree() {
    for seed in 0..CASES {
        let case = Case::draw(seed);
        let folder = Folder::new();
        let sources = case.sources.iter().map(|source| source.set_up(&folder));
        let (upstreams, _servers): (Vec<_>, Vec<_>) = sources.unzip();
        let signing = if case.signs {
            signing(&folder).1
        } else {
            Default::default()
        };
        let keys = format!(
            "{signing}\npass_over = {}\ndiscovery = true\n\
             collection = [{{ name = 'all', select = {{ entity_id = 'urn:e:*' }} }}]",
            case.pass_over
        );
        let toml = mount_of(&keys, &Vec::from_iter(upstreams.iter().map(String::as_str)));
        folder.write("probed.toml", &toml);
        let proxy = Proxy::start_in(&folder, &toml).await;
        for number in 0..IDS.len() {
            case.check_lookups(&proxy, number).await;
        }
        case.check_lists(&proxy).await;
    }
}
