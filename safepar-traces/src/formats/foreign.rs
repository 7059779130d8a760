//! Naming input that holds no spans.

/// What a file that is not JSON looks like, by its first bytes and by those as text. `None` if it may be JSON.
pub fn text(head: &[u8], text: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(text);
    let (text, marks) = (
        text.trim_start_matches(['\u{feff}', ' ', '\t', '\r', '\n']),
        [
            (&b"PK\x03"[..], "a zip archive"),
            (b"PAR1", "Parquet"),
            (b"\xfd7zXZ", "xz"),
            (b"BZh", "bzip2"),
            (b"SQLite", "an SQLite database"),
        ],
    );
    let line = text.lines().next().unwrap_or_default();
    let what = match marks.iter().find(|(mark, _)| head.starts_with(mark)) {
        Some((_, what)) => what,
        None if head.get(257..262) == Some(b"ustar") => "a tar archive",
        None if text.is_empty() && head.len() < super::HEAD_BYTES => return Some("the file is empty".to_owned()),
        None if text
            .strip_prefix('{')
            .is_some_and(|rest| ["resource: ", "traceId: "].iter().any(|key| rest.trim_start().starts_with(key))) =>
        {
            "what Node's console exporter prints, which is not JSON"
        }
        None if text.starts_with(['{', '[']) || text.is_empty() => return None,
        None if text.starts_with('<') => "HTML or XML, such as a page that asks you to log in",
        None if text.contains("ResourceSpans #") => {
            "the log of the Collector's debug exporter, and its file exporter would do"
        }
        None if text.chars().any(|letter| letter.is_control() && !letter.is_whitespace()) => "binary data",
        None if line.contains([',', '\t']) && !line.contains(", ") => "a table, such as CSV",
        None => "plain text",
    };
    Some(format!("this looks like {what}"))
}

/// What JSON with this key is, if that tells.
pub fn json(key: &str) -> Option<&'static str> {
    Some(match key {
        "resourceMetrics" | "resource_metrics" => "OTLP metrics",
        "resourceLogs" | "resource_logs" => "OTLP logs",
        "resourceProfiles" => "OTLP profiles",
        "traceEvents" => "a Chrome trace",
        "Traces" | "Segments" | "subsegments" | "TraceSummaries" => "AWS X-Ray's segments",
        "trace_id" | "span_id" | "TraceId" | "SpanContext" => "spans in a vendor's or an SDK's own JSON",
        "rootServiceName" | "rootTraceName" | "spanSets" => {
            "Tempo's search results, which list traces without their spans"
        }
        "log" => "a HAR file",
        "error" | "message" => "a server's error message",
        _ => return None,
    })
}
