//! The canonical form and the signature check, held against xmlsec1 on generated documents.

use std::process::{Command, Output};

use fastrand::Rng;

use crate::harness::{saml::*, *};

const DOCUMENTS: u64 = 60;
const CHANGES_PER_DOCUMENT: usize = 25;

const DS: &str = "http://www.w3.org/2000/09/xmldsig#";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const METHODS: [&str; 6] = [
    EXCLUSIVE,
    "http://www.w3.org/2001/10/xml-exc-c14n#WithComments",
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315",
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315#WithComments",
    "http://www.w3.org/2006/12/xml-c14n11",
    "http://www.w3.org/2006/12/xml-c14n11#WithComments",
];

const CHARACTERS: [&str; 16] = [
    "a", " ", "é", "𝄞", "\n", "\t", ">", "\"", "&amp;", "&lt;", "&gt;", "&apos;", "&#13;", "&#xA;",
    "&#9;", "\u{85}",
];
const ASIDES: [&str; 5] = ["<!-- c -->", "<?p?>", "<?p  d ?>", "\n", ""];

/// What is put into signed documents.
const INSERTIONS: [&str; 16] = [
    "",
    "x",
    " ",
    "\r",
    "\n",
    "&#32;",
    "<!---->",
    "<?p?>",
    "<![CDATA[]]>",
    "<a/>",
    "&",
    "]]>",
    " k='v'",
    " xmlns=''",
    " xmlns:a='urn:new'",
    " xml:lang='x'",
];

/// Writes XML that leans on the corners of canonicalisation.
struct Author(Rng);

impl Author {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.0.usize(..choices.len())]
    }

    fn characters(&mut self) -> String {
        (0..self.0.usize(..5))
            .map(|_| self.pick(&CHARACTERS))
            .collect()
    }

    /// `a` and `b` never stand for one namespace, so that no attribute is a duplicate.
    fn attributes(&mut self, declares_default: bool) -> String {
        let mut all = vec![
            format!("xmlns:a='{}'", self.pick(&["urn:z", "urn:a"])),
            format!(
                "xmlns:b='{}'",
                self.pick(&["urn:m", "http://b.example/%20#"])
            ),
            "xmlns:unused='urn:unused'".into(),
            format!("xml:lang='{}'", self.pick(&["en", "de"])),
            "xml:space='preserve'".into(),
        ];
        if declares_default {
            all.push(format!("xmlns='{}'", self.pick(&["", "urn:a", "urn:d"])));
        }
        for name in ["k", "z", "é", "a:k", "a:z", "b:k"] {
            all.push(format!("{name} = '{}'", self.characters()));
        }
        self.0.shuffle(&mut all);
        all.truncate(self.0.usize(..6));
        all.iter()
            .flat_map(|each| [self.pick(&[" ", "\n\t"]), each])
            .collect()
    }

    fn content(&mut self, depth: usize) -> String {
        let part = |_| match self.0.usize(..if depth == 0 { 3 } else { 6 }) {
            0 => self.characters(),
            1 => self.pick(&ASIDES).into(),
            2 => "<![CDATA[<&]]>".into(),
            _ => {
                let name = self.pick(&["e", "a:e", "b:ชื่อ"]);
                format!(
                    "<{name}{}>{}</{name}>",
                    self.attributes(true),
                    self.content(depth - 1)
                )
            }
        };
        (0..3).map(part).collect()
    }

    fn method(&mut self, element: &str) -> String {
        let method = self.pick(&METHODS);
        let prefixes = self.pick(&["", "a", "#default unused", "b m absent"]);
        let mut list = String::new();
        if method.starts_with(EXCLUSIVE) && !prefixes.is_empty() {
            list = format!("<InclusiveNamespaces xmlns='{EXCLUSIVE}' PrefixList='{prefixes}'/>");
        }
        format!("<{element} Algorithm='{method}'>{list}</{element}>")
    }

    fn signature_template(&mut self) -> String {
        let aside = self.pick(&ASIDES);
        let method = self.method("CanonicalizationMethod");
        let uri = self.pick(&["", "#root"]);
        let transform = self.method("Transform");
        let transform = if self.0.usize(..8) == 0 {
            ""
        } else {
            &transform
        };
        format!(
            "<Signature xmlns='{DS}'><SignedInfo>{aside}{method}\
             <SignatureMethod Algorithm='http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256'/>\
             <Reference URI='{uri}'><Transforms><Transform Algorithm='{DS}enveloped-signature'/>{transform}\
             </Transforms><DigestMethod Algorithm='http://www.w3.org/2001/04/xmlenc#sha256'/><DigestValue/>\
             </Reference></SignedInfo><SignatureValue/></Signature>"
        )
    }

    /// A feed with the one entity [`A`], which inherits namespaces from it.
    fn template(&mut self) -> String {
        let [before, inside, after] = [(); 3].map(|()| self.pick(&ASIDES));
        let own = self.pick(&[
            "",
            "xml:lang='fr'",
            "xml:id='x' xml:base='a/'",
            "xmlns='urn:d'",
        ]);
        let signature = self.signature_template();
        let attributes = self.attributes(true);
        let content = self.content(3);
        format!(
            "{before}<m:EntitiesDescriptor xmlns:m='{MD}' xmlns:a='urn:a' xmlns:b='urn:m' ID='root' {own}>\
             {inside}{signature}<m:EntityDescriptor entityID='{A}'{attributes}>\
             <m:Extensions Id='twice'><e Id='twice'/>{content}</m:Extensions></m:EntityDescriptor></m:EntitiesDescriptor>{after}"
        )
    }

    /// xmlsec1 writes every document in one style. This is the same document in another.
    fn restyle(&mut self, signed: &str) -> String {
        let (declaration, rest) = signed.split_once("?>").unwrap();
        let line_end = self.pick(&["\n", "\r\n", "\r"]);
        let rest = rest.replace('\n', line_end).replace("&#x1D11E;", "𝄞");
        format!(
            "{declaration}?>{}",
            rest.replace(" k=", &format!("{line_end}k\t="))
        )
    }

    /// With a few characters taken out, or something put in, or both.
    fn change(&mut self, signed: &str) -> String {
        let start = signed.floor_char_boundary(self.0.usize(..signed.len()));
        let start = match self.0.bool() {
            true => start + signed[start..].find(['<', '>']).unwrap_or(0),
            false => start,
        };
        let end = signed.ceil_char_boundary(start + self.0.usize(..3) / 2);
        [&signed[..start], self.pick(&INSERTIONS), &signed[end..]].concat()
    }
}

fn xmlsec1(folder: &Folder, arguments: [&str; 3], document: &str) -> Output {
    folder.write("document.xml", document);
    let mut command = Command::new("xmlsec1");
    command.args(arguments).current_dir(folder.path());
    for root in ["EntitiesDescriptor", "EntityDescriptor"] {
        command.args(["--id-attr:ID", &format!("{MD}:{root}")]);
    }
    command.arg("document.xml").output().unwrap()
}

/// The error is what xmlsec1 has said.
fn verify(folder: &Folder, document: &str) -> Result<(), String> {
    let output = xmlsec1(
        folder,
        ["--verify", "--pubkey-cert-pem", "own.pem"],
        document,
    );
    match output.status.success() {
        true => Ok(()),
        false => Err(String::from_utf8_lossy(&output.stderr).into()),
    }
}

#[tokio::test]
#[ignore = "needs xmlsec1; run with --ignored"]
async fn xmlsec1_and_the_proxy_verify_each_others_signatures_and_refuse_the_same_changes() {
    let folder = Folder::new();
    let upstream = Upstream::always(Answer::status(404));
    let pinned = format!("url = '{}', certificate = 'own.pem'", upstream.url);
    let proxy = Proxy::start_in(&folder, &mount_of(&signing(&folder).1, &[&pinned])).await;
    let offer = |document: &str| upstream.answer(metadata(document.to_owned()).control("no-store"));
    let mut refused = 0;
    for seed in 0..DOCUMENTS {
        let mut author = Author(Rng::with_seed(seed));
        let output = xmlsec1(
            &folder,
            ["--sign", "--privkey-pem", "own.key"],
            &author.template(),
        );
        let signed = author.restyle(str::from_utf8(&output.stdout).unwrap());
        offer(&signed);
        let entity = proxy.entity(A).await;
        assert_eq!(entity.status, 200, "{}\n{signed}", entity.text());
        for ours in [&entity, &proxy.get("/mdq/entities").await] {
            assert_eq!(verify(&folder, ours.text()), Ok(()), "{}", ours.text());
        }

        for _ in 0..CHANGES_PER_DOCUMENT {
            let changed = author.change(&signed);
            offer(&changed);
            if proxy.entity(A).await.status != 200 {
                refused += 1;
            } else if let Err(said) = verify(&folder, &changed) {
                // A declaration that nothing uses is not signed, but libxml2 wants a URI in it.
                assert!(said.contains("C14N error"), "{said}\n{signed}\n{changed}");
            }
        }
    }
    assert!(refused > DOCUMENTS as usize * CHANGES_PER_DOCUMENT / 2);
}
