# Each settles an ambiguous file; null means "work it out".
rate: null  # Samples a second, for files with no time column.
time_column: null  # Its name, or none.
time_unit: null  # ns, us, ms, s, min or h
date_order: null  # dmy or mdy
timezone: null  # Of dates written without one, such as Europe/Berlin.
encoding: null  # Such as cp1251.
decimal: null  # "." or ","
taps: null  # every, if each occurrence has one tap; some, as with random prompts.
exact: null  # every, if all time outside the exact stretches is background; or some.
