//! The macro's output: tables as statics, and diagnostics as code that makes rustc report them.

use crate::diagnostic::{Diagnostic, Place};
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use safepar_runtime::phf;
use safepar_runtime::tables::Rules;
use std::fmt::Debug;

/// rustc lets a macro mark one place for each error, so the other place is an error of its own.
pub fn diagnostics(diagnostics: &[Diagnostic]) -> TokenStream {
    let emit = |diagnostic: &Diagnostic| {
        let extras = [("note", &diagnostic.note), ("help", &diagnostic.help)];
        let extras: String =
            extras.iter().filter_map(|(label, text)| Some(format!("\n{label}: {}", text.as_ref()?))).collect();
        let message = format!("{}{extras}", diagnostic.message);
        match diagnostic.lint {
            Some(lint) => warning(diagnostic.place, lint, &message),
            None => [(diagnostic.place, &message)]
                .into_iter()
                .chain(diagnostic.other.as_ref().map(|(place, text)| (*place, text)))
                .map(error)
                .collect(),
        }
    };
    diagnostics.iter().map(emit).collect()
}

fn error((place, message): (Place, &String)) -> TokenStream {
    let (start, end) = (quote_spanned!(place.start=> a), quote_spanned!(place.end=> b));
    syn::Error::new_spanned(quote!(#start #end), message).into_compile_error()
}

/// A stable macro cannot warn, but it can use something deprecated.
fn warning(place: Place, lint: &str, message: &str) -> TokenStream {
    let note = format!("{message}\nnote: `#[allow({lint})]` on the declaration turns this off");
    let (declared, used) = (format_ident!("safepar_{lint}"), format_ident!("safepar_{lint}", span = place.start));
    quote! {
        const _: () = {
            #[deprecated(note = #note)]
            #[allow(non_upper_case_globals)]
            const #declared: () = ();
            #used
        };
    }
}

/// The tables' `Debug` output is Rust already, but for the `&` before each slice.
fn rust(value: &impl Debug) -> String {
    let (mut code, mut in_string, mut escaped) = (String::new(), false, false);
    for character in format!("{value:?}").chars() {
        if character == '[' && !in_string {
            code.push('&');
        }
        code.push(character);
        in_string ^= character == '"' && !escaped;
        escaped = character == '\\' && !escaped;
    }
    code
}

fn map<K: Debug, V: Debug>(map: &phf::Map<K, V>) -> String {
    format!("phf::Map {{ key: {}, disps: {}, entries: {} }}", map.key, rust(&map.disps), rust(&map.entries))
}

pub fn filter(rules: &Rules) -> TokenStream {
    let policies = rules.policies.iter().map(|policy| {
        let fields = [
            ("name", rust(&policy.name)),
            ("fingerprint", rust(&policy.fingerprint)),
            ("crate_fingerprint", rust(&policy.crate_fingerprint)),
            ("stable", rust(&policy.stable)),
            ("guarded", rust(&policy.guarded)),
            ("may_abort", rust(&policy.may_abort)),
            ("start", rust(&policy.start)),
            ("states", rust(&policy.states)),
            ("calls", map(&policy.calls)),
            ("sites", rust(&policy.sites)),
            ("blocks", rust(&policy.blocks)),
            ("firsts", rust(&policy.firsts)),
            ("ties", rust(&policy.ties)),
        ];
        format!("Policy {{ {} }},", fields.map(|(name, value)| format!("{name}: {value},")).concat())
    });
    let tables = format!(
        "Rules {{ apis: {}, services: {}, wildcards: {}, outcomes: {}, policies: &[{}], protections: {}, ignore_unnamed: {}, protects_external: {} }}",
        rust(&rules.apis),
        map(&rules.services),
        rust(&rules.wildcards),
        rust(&rules.outcomes),
        policies.collect::<String>(),
        rust(&rules.protections),
        rules.ignore_unnamed,
        rules.protects_external,
    );
    let tables: TokenStream =
        tables.parse().unwrap_or_else(|_| quote!(::core::compile_error!("safepar: the tables are not valid Rust")));
    let has_extras = rules.apis.iter().any(|api| !api.conditions.is_empty())
        || rules.policies.iter().any(|policy| policy.has_values() || !policy.firsts.is_empty());
    quote! {
        // Its name is the message for a second use in one module.
        #[allow(dead_code)]
        const A_CRATE_CAN_HAVE_ONLY_ONE_SAFEPAR: () = {
            #[allow(unused_imports)]
            use ::safepar_runtime::{outcome::Outcome, phf, tables::{*, Route::*, Test::*}};
            #[allow(unused_imports)]
            use ::safepar_runtime::request::{Condition, Parameter::*, PathPattern, Segment::*, Service, Source::*, Value};
            static RULES: Rules = #tables;
            ::safepar_runtime::export_filter!(RULES, #has_extras);
        };
    }
}
