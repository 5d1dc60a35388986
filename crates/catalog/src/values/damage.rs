//! Recognises the text that a spreadsheet saves in place of a value that it has lost.

/// What a failed formula shows: in English, German, French, Italian and Spanish, and in LibreOffice.
const FORMULA_ERRORS: &str = "#N/A #REF! #VALUE! #DIV/0! #NAME? #NUM! #NULL! #SPILL! #CALC! #NV #BEZUG! #WERT! #ZAHL! \
                              #VALEUR! #NOM? #NOMBRE! #N/D #RIF! #VALORE! #NOME? #¡REF! #¡VALOR! #¡DIV/0! #¿NOMBRE? \
                              Err:502 Err:504 Err:508 Err:511 Err:522";

/// Spreadsheets show a number with an exponent from twelve digits on.
const FIRST_EXPONENT: u8 = 11;

/// Why a cell's text is not the value that was once in it, if that is so.
pub fn of(text: &str) -> Option<String> {
    if text.starts_with(['#', 'E']) && FORMULA_ERRORS.split(' ').any(|error| error == text) {
        Some(format!("its formula gave {text}; fix the cell"))
    } else if text.len() >= 4 && text.bytes().all(|byte| byte == b'#') {
        Some(
            "it was saved as ####, because its column was too narrow; widen that, and save again"
                .into(),
        )
    } else {
        is_rounded(text).then(|| {
            format!("a spreadsheet has rounded it to {text}; format its column as text, and enter the digits again")
        })
    }
}

/// Whether it is written like `9.78031E+12`.
fn is_rounded(text: &str) -> bool {
    let Some((mantissa, exponent)) = text.as_bytes().split_last_chunk::<4>() else { return false };
    let is_number = matches!(mantissa, [b'1'..=b'9'] | [b'1'..=b'9', b'.' | b',', _, ..])
        && mantissa.iter().skip(2).all(u8::is_ascii_digit);
    let [b'E', b'+', tens @ b'0'..=b'9', ones @ b'0'..=b'9'] = exponent else { return false };
    is_number && (tens - b'0') * 10 + (ones - b'0') >= FIRST_EXPONENT
}
