//! From visits to the steps of a body. The visits are aligned, so that like items stand in one column, and the columns
//! are then read by which visits have them.

use super::habits::Extent;
use super::items::{Item, Row, Token};
use safepar_runtime::tables::ApiId;
use std::collections::BTreeSet;

const MAX_COLUMNS: usize = 150;
/// Times that the least and the greatest count must each be seen, to be taken for bounds.
const SURE_BOUND: usize = 5;
/// Times that two groups would have met by chance, before never meeting makes them alternatives.
const SURE_CHOICE: f64 = 5.0;

/// With the number of visits that have taken it.
pub type Steps = Vec<(Step, usize)>;

pub enum Step {
    Call(ApiId),
    /// Nothing follows unless it is `ok`.
    Succeeds(ApiId),
    /// What follows `ok`, and what follows `err`.
    Cases(ApiId, [Steps; 2]),
    Block(Vec<(ApiId, usize, Option<usize>)>),
    Repeat(Vec<ApiId>),
    Optional(Steps),
    Choice(Vec<Steps>),
    Anything,
}

struct Aligned<'a> {
    row: &'a Row,
    /// By column.
    items: Vec<Option<&'a Item>>,
}

impl Aligned<'_> {
    fn has(&self, column: usize) -> bool {
        self.items[column].is_some()
    }

    fn has_any(&self, columns: &[usize]) -> bool {
        columns.iter().any(|&column| self.has(column))
    }

    /// Whether it would have shown an item of this column, or all of one.
    fn shows(&self, column: usize) -> bool {
        self.row.extent == Extent::Whole
            || (self.row.extent == Extent::Aborted && self.items[column + 1..].iter().any(Option::is_some))
    }

    fn lacks(&self, column: usize) -> bool {
        !self.has(column) && self.shows(column)
    }
}

/// For each item its column, by a longest common subsequence; or else `Err` with the column that it goes before.
fn places(columns: &[Token], items: &[Item]) -> Vec<Result<usize, usize>> {
    let mut common = vec![vec![0u16; columns.len() + 1]; items.len() + 1];
    for (item, column) in
        (0..items.len()).rev().flat_map(|item| (0..columns.len()).rev().map(move |column| (item, column)))
    {
        let matched = if items[item].token == columns[column] { common[item + 1][column + 1] + 1 } else { 0 };
        common[item][column] = matched.max(common[item + 1][column]).max(common[item][column + 1]);
    }
    let mut column = 0;
    let place = |item: usize| {
        let is_best = |&next: &usize| {
            items[item].token == columns[next] && common[item + 1][next + 1] + 1 == common[item][column]
        };
        let found = (column..columns.len()).find(is_best).ok_or(column);
        column = found.map_or(column, |found| found + 1);
        found
    };
    (0..items.len()).map(place).collect()
}

pub struct Profile<'a> {
    columns: Vec<Token>,
    rows: Vec<Aligned<'a>>,
}

type Rows<'r, 'a> = Vec<&'r Aligned<'a>>;

fn weight(rows: &[&Aligned]) -> usize {
    rows.iter().map(|aligned| aligned.row.weight).sum()
}

fn those<'r, 'a>(rows: &[&'r Aligned<'a>], test: impl Fn(&Aligned) -> bool) -> Rows<'r, 'a> {
    rows.iter().copied().filter(|aligned| test(aligned)).collect()
}

fn is_needed(column: usize, rows: &[&Aligned]) -> bool {
    !rows.iter().any(|aligned| aligned.lacks(column))
}

impl<'a> Profile<'a> {
    /// `None` if the visits have too little in common.
    pub fn new(rows: &'a [Row]) -> Option<Self> {
        let (mut longest_first, mut columns) = (Vec::from_iter(rows), Vec::new());
        longest_first.sort_by_key(|row| (row.extent, std::cmp::Reverse((row.items.len(), row.weight))));
        for row in longest_first {
            (row.items.len().max(columns.len()) <= MAX_COLUMNS).then_some(())?;
            for (item, place) in row.items.iter().zip(places(&columns, &row.items)).rev() {
                place.err().into_iter().for_each(|before| columns.insert(before, item.token.clone()));
            }
        }
        let aligned = |row: &'a Row| {
            let mut items = vec![None; columns.len()];
            row.items
                .iter()
                .zip(places(&columns, &row.items))
                .for_each(|(item, place)| place.into_iter().for_each(|column| items[column] = Some(item)));
            Aligned { row, items }
        };
        Some(Self { rows: rows.iter().map(aligned).collect(), columns })
    }

    /// About how many of a hundred new visits would need a column that there is not: as many as have one to themselves.
    pub fn surprise(&self) -> usize {
        let rows = Vec::from_iter(&self.rows);
        let lone: Vec<_> =
            (0..self.columns.len()).filter(|&column| weight(&those(&rows, |row| row.has(column))) == 1).collect();
        // Mixing would not help with a call that is merely rare.
        let misplaced: Vec<_> = lone
            .into_iter()
            .filter(|&column| self.columns.iter().filter(|token| **token == self.columns[column]).count() > 1)
            .collect();
        if weight(&rows) < 20 { 0 } else { 100 * weight(&those(&rows, |row| row.has_any(&misplaced))) / weight(&rows) }
    }

    pub fn steps(&self) -> Steps {
        self.sequence(&Vec::from_iter(0..self.columns.len()), &Vec::from_iter(&self.rows))
    }

    fn sequence(&self, columns: &[usize], rows: &[&Aligned]) -> Steps {
        let columns: Vec<_> =
            columns.iter().copied().filter(|&column| rows.iter().any(|row| row.has(column))).collect();
        let (mut steps, mut rest) = (Steps::new(), &columns[..]);
        while let [column, later @ ..] = rest {
            let length = if !is_needed(*column, rows) {
                let length = rest.iter().position(|&column| is_needed(column, rows)).unwrap_or(rest.len());
                steps.extend(self.optional(&rest[..length], rows));
                length
            } else if let Some((gate, gated)) = self.gate(*column, later, rows) {
                steps.push((gate, weight(&those(rows, |row| row.has(*column)))));
                1 + gated
            } else {
                steps.extend(self.column(*column, &those(rows, |row| row.has(*column))));
                1
            };
            rest = &rest[length..];
        }
        steps
    }

    /// The step of a call whose outcome decides on what follows, and the number of later columns that it takes in.
    fn gate(&self, column: usize, later: &[usize], rows: &[&Aligned]) -> Option<(Step, usize)> {
        let Token::Call(api) = self.columns[column] else { return None };
        rows.iter().filter_map(|row| row.items[column]).all(|item| item.counts[&api] == 1).then_some(())?;
        let [good, bad] =
            [true, false].map(|is_ok| those(rows, |row| row.items[column].is_some_and(|item| item.is_ok == is_ok)));
        let have = |rows: &[&Aligned], column| rows.iter().any(|row| row.has(column));
        let depends = |&column: &usize| {
            (have(&good, column) && !have(&bad, column) && is_needed(column, &good))
                || (have(&bad, column) && !have(&good, column))
        };
        let gated = 1 + later.iter().rposition(depends).filter(|_| !bad.is_empty() && !good.is_empty())?;
        if bad
            .iter()
            .all(|row| row.row.extent == Extent::Aborted && !row.items[column + 1..].iter().any(Option::is_some))
        {
            return Some((Step::Succeeds(api), 0));
        }
        Some((Step::Cases(api, [good, bad].map(|rows| self.sequence(&later[..gated], &rows))), gated))
    }

    /// Columns of which each is missing from some visit.
    fn optional(&self, columns: &[usize], rows: &[&Aligned]) -> Steps {
        let mut groups = Vec::<Vec<usize>>::new();
        for &column in columns {
            let met: Vec<_> = groups
                .extract_if(.., |group| rows.iter().any(|row| row.has(column) && row.has_any(group)))
                .flatten()
                .collect();
            groups.push(met.into_iter().chain([column]).collect::<BTreeSet<_>>().into_iter().collect());
        }
        let members: Vec<_> = groups.iter().map(|group| those(rows, |row| row.has_any(group))).collect();
        let may_be_none =
            rows.iter().any(|row| !row.has_any(columns) && columns.iter().any(|&column| row.lacks(column)));
        let (least, all) = (
            members.iter().map(|rows| weight(rows)).min().unwrap_or(0),
            members.iter().map(|rows| weight(rows)).sum::<usize>(),
        );
        let is_sure = !may_be_none || (least * (all - least)) as f64 >= SURE_CHOICE * weight(rows) as f64;
        if groups.len() > 1
            && is_sure
            && groups.iter().zip(&members).all(|(group, rows)| group.iter().any(|&column| is_needed(column, rows)))
        {
            let choice = (
                Step::Choice(groups.iter().zip(&members).map(|(group, rows)| self.sequence(group, rows)).collect()),
                all,
            );
            return vec![if may_be_none { (Step::Optional(vec![choice]), all) } else { choice }];
        }
        let (mut steps, mut rest) = (Steps::new(), columns);
        while let [first, ..] = *rest {
            let having = those(rows, |row| row.has(first));
            // One visit alone does not show that a call needs the one before it.
            let needs_first = |&column: &usize| {
                let others = those(rows, |row| row.has(column));
                others.iter().all(|row| row.has(first)) && (is_needed(column, &having) || weight(&others) >= SURE_BOUND)
            };
            let length = 1 + rest[1..].iter().take_while(|column| needs_first(column)).count();
            steps.push((Step::Optional(self.sequence(&rest[..length], &having)), weight(&having)));
            rest = &rest[length..];
        }
        steps
    }

    /// `rows` all have an item there.
    fn column(&self, column: usize, rows: &[&Aligned]) -> Steps {
        let count = |row: &Aligned, api| row.items[column].and_then(|item| item.counts.get(&api)).copied().unwrap_or(0);
        let whole = Some(those(rows, |row| row.shows(column)))
            .filter(|whole| !whole.is_empty())
            .unwrap_or_else(|| rows.to_vec());
        let bounds = |api| {
            let (least, most) = (
                whole.iter().map(|row| count(row, api)).min().unwrap_or(0),
                rows.iter().map(|row| count(row, api)).max().unwrap_or(0),
            );
            let is_sure = |bound| least == most || weight(&those(rows, |row| count(row, api) == bound)) >= SURE_BOUND;
            (api, if is_sure(least) { least } else { least.min(1) }, (most == 1 || is_sure(most)).then_some(most))
        };
        let apis: BTreeSet<_> =
            rows.iter().filter_map(|row| row.items[column]).flat_map(|item| item.counts.keys()).collect();
        let arms: Vec<_> = apis.into_iter().copied().map(bounds).collect();
        let steps = match (&self.columns[column], &arms[..]) {
            (Token::Loop(round), [(.., Some(1))]) => round.iter().copied().map(Step::Call).collect(),
            (Token::Loop(round), _) => vec![Step::Repeat(round.clone())],
            (_, &[(api, _, Some(1))]) => vec![Step::Call(api)],
            (Token::Block(_), _) => vec![Step::Block(arms)],
            (&Token::Call(api), &[(_, 2, Some(2))]) if weight(rows) >= SURE_BOUND => {
                vec![Step::Call(api), Step::Call(api)]
            }
            (&Token::Call(api), _) => vec![Step::Repeat(vec![api])],
        };
        steps.into_iter().map(|step| (step, weight(rows))).collect()
    }
}

/// Each call in some steps.
pub fn calls(steps: &Steps) -> Vec<ApiId> {
    let of_step = |(step, _): &(Step, usize)| match step {
        Step::Call(api) | Step::Succeeds(api) => vec![*api],
        Step::Cases(api, cases) => [vec![*api], cases.iter().flat_map(calls).collect()].concat(),
        Step::Block(arms) => arms.iter().map(|(api, ..)| *api).collect(),
        Step::Repeat(round) => round.clone(),
        Step::Optional(steps) => calls(steps),
        Step::Choice(options) => options.iter().flat_map(calls).collect(),
        Step::Anything => Vec::new(),
    };
    steps.iter().flat_map(of_step).collect()
}
