//! One small element as a tree, for readers that look back and forth: a signature, or one entity.

use std::borrow::Cow;

use super::{
    reader::{Attribute, Element, Flaw, Node, Reader},
    vocabulary::Vocabulary,
};

/// A tree takes many times the room of its text, and is walked by recursion.
const MOST_NODES: usize = 50_000;
const DEEPEST: usize = 256;

/// An element with all that is in it, but for comments and processing instructions.
pub struct Tree<'a> {
    pub vocabulary: Vocabulary,
    pub namespace: Cow<'a, str>,
    /// Without its prefix.
    pub name: &'a str,
    /// Where it starts in its document.
    pub position: usize,
    pub attributes: Vec<Attribute<'a>>,
    pub contents: Vec<Content<'a>>,
}

/// One thing in an element.
pub enum Content<'a> {
    Element(Tree<'a>),
    /// All the text up to the next tag.
    Text(String),
}

impl<'a> Tree<'a> {
    /// Reads to the end of the `element` that has just begun.
    pub fn read(element: &Element<'a>, reader: &mut Reader<'a>) -> Result<Self, Flaw> {
        Self::read_within(element, reader, &mut 0)
    }

    fn read_within(
        element: &Element<'a>,
        reader: &mut Reader<'a>,
        count: &mut usize,
    ) -> Result<Self, Flaw> {
        *count += 1 + reader.attributes().len();
        if *count > MOST_NODES || reader.depth() > DEEPEST {
            return Err("it has too many elements".into());
        }
        let mut tree = Self {
            vocabulary: element.vocabulary,
            namespace: reader.namespace(element.prefix),
            name: element.local_name,
            position: element.tag.start,
            attributes: reader.attributes().into(),
            contents: Vec::new(),
        };
        loop {
            match (reader.next()?, tree.contents.last_mut()) {
                (Node::Start(child), _) => {
                    let child = Self::read_within(&child, reader, count)?;
                    tree.contents.push(Content::Element(child));
                }
                (Node::Text(more), Some(Content::Text(text))) => text.push_str(&more),
                (Node::Text(text), _) => tree.contents.push(Content::Text(text.into())),
                (Node::Comment(_) | Node::Instruction(..), _) => {}
                (Node::End(_) | Node::Finished, _) => return Ok(tree),
            }
        }
    }

    pub fn is(&self, vocabulary: Vocabulary, name: &str) -> bool {
        self.vocabulary == vocabulary && self.name == name
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        let attribute = self.attributes.iter().find(|each| each.name == name)?;
        Some(&attribute.value)
    }

    pub fn children(&self) -> impl DoubleEndedIterator<Item = &Self> {
        self.contents.iter().filter_map(|content| match content {
            Content::Element(child) => Some(child),
            Content::Text(_) => None,
        })
    }

    /// In document order.
    pub fn descendants(&self) -> impl Iterator<Item = &Self> {
        let mut pending: Vec<_> = self.children().rev().collect();
        std::iter::from_fn(move || {
            let next = pending.pop()?;
            pending.extend(next.children().rev());
            Some(next)
        })
    }

    /// All its text, with that of its descendants.
    pub fn text(&self) -> String {
        let texts = self.contents.iter().map(|content| match content {
            Content::Element(child) => child.text(),
            Content::Text(text) => text.clone(),
        });
        texts.collect()
    }
}
