//! Brace expansion in globs and filters: `*.{csv,log}` and `run{01..12}`.

/// More would make matching slow, and are surely a mistake.
const MOST: usize = 4096;

/// Gives the patterns that `pattern` stands for, in a shell's order. Braces without a comma or a
/// range are ordinary characters, as is anything between square brackets.
pub(crate) fn expand(pattern: &str) -> Result<Vec<String>, String> {
    let (mut done, mut open) = (Vec::new(), vec![pattern.to_owned()]);
    if pattern.matches('{').count() > 64 {
        return Err("it has more than 64 braces".into());
    }
    while let Some(pattern) = open.pop() {
        match first_group(&pattern) {
            Some((start, choices, end)) => {
                let joined =
                    |choice: &String| [&pattern[..start], choice, &pattern[end..]].concat();
                open.extend(choices.iter().rev().map(joined));
            }
            None => done.push(pattern),
        }
        if done.len() + open.len() > MOST {
            return Err(format!("its braces stand for more than {MOST} patterns"));
        }
    }
    Ok(done)
}

/// Tells where the first group starts, its choices, and where it ends.
fn first_group(pattern: &str) -> Option<(usize, Vec<String>, usize)> {
    let marks = marks(pattern);
    marks.iter().enumerate().filter(|(_, mark)| mark.1 == b'{').find_map(|(first, &(start, _))| {
        let (mut depth, mut cuts) = (0, vec![start]);
        for &(at, mark) in &marks[first..] {
            depth += i32::from(mark == b'{') - i32::from(mark == b'}');
            if depth == 0 || (depth == 1 && mark == b',') {
                cuts.push(at);
            }
            if depth == 0 {
                let parts: Vec<_> =
                    cuts.windows(2).map(|cut| pattern[cut[0] + 1..cut[1]].to_owned()).collect();
                let choices = if let [only] = &parts[..] { range(only)? } else { parts };
                return Some((start, choices, at + 1));
            }
        }
        None
    })
}

/// Gives the braces and commas outside square brackets, with their positions.
fn marks(pattern: &str) -> Vec<(usize, u8)> {
    let (bytes, mut marks, mut at) = (pattern.as_bytes(), Vec::new(), 0);
    while let Some(&byte) = bytes.get(at) {
        let class = || bytes.iter().skip(at + 2).position(|byte| *byte == b']');
        match byte {
            b'[' => at += class().map_or(0, |length| length + 2),
            b'{' | b',' | b'}' => marks.push((at, byte)),
            _ => {}
        }
        at += 1;
    }
    marks
}

/// `1..3`, `08..12` or `a..c`. It stops just beyond the most that are allowed.
fn range(text: &str) -> Option<Vec<String>> {
    let (first, last) = text.split_once("..")?;
    let steps = |first: u64, last: u64| {
        let count = first.abs_diff(last).min(MOST as u64);
        (0..=count).map(move |step| if first <= last { first + step } else { first - step })
    };
    if let ([first], [last]) = (first.as_bytes(), last.as_bytes())
        && [first, last].iter().all(|letter| letter.is_ascii_alphabetic())
    {
        let letters = steps((*first).into(), (*last).into()).map(|code| char::from(code as u8));
        return Some(letters.filter(char::is_ascii_alphabetic).map(String::from).collect());
    }
    let is_padded = [first, last].iter().any(|end| end.len() > 1 && end.starts_with('0'));
    let width = if is_padded { first.len().max(last.len()) } else { 0 };
    Some(steps(first.parse().ok()?, last.parse().ok()?).map(|n| format!("{n:0width$}")).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn braces_expand_as_in_a_shell() {
        for (pattern, expected) in [
            ("*.{csv,log}", "*.csv *.log"),
            ("{a,b{1,2}}/{x,}", "a/x a/ b1/x b1/ b2/x b2/"),
            ("r{08..10}{b..a}", "r08b r08a r09b r09a r10b r10a"),
            ("{a}{}{b,c", "{a}{}{b,c"),
            ("{x{a,b}}", "{xa} {xb}"),
            ("[{]a,b}{[,],é}", "[{]a,b}[,] [{]a,b}é"),
        ] {
            assert_eq!(expand(pattern).unwrap().join(" "), expected);
        }
    }

    #[test]
    fn too_many_choices_are_refused() {
        assert!(expand("{1..99999999999}").is_err() && expand(&"{a,b}".repeat(40)).is_err());
    }
}
