# Each settles an ambiguous file; null means "work it out".
rate: null  # Samples a second, for files with no time column.
time_column: null  # Its name, or none.
time_unit: null  # ns, us, ms, s, min, h, or day for a spreadsheet's day numbers
date_order: null  # dmy or mdy
timezone: null  # Of dates written without one, such as Europe/Berlin.
encoding: null  # Such as cp1251.
decimal: null  # "." or ","
taps: null  # every, if each occurrence has one tap; some, as with random prompts.
exact: null  # every, if all time outside the exact stretches is background; or some.
columns: null  # The role of any column, such as {Behaviour:label,Cow:subject}.
missing: null  # Further ways in which a missing value is written, such as [-999,void].
stretches: null  # What a table of starts and ends holds: bags, reports or exact.
label_times: null  # Whether a label's 00:10:00 is elapsed, or on the clock.
nonwear: null  # missing leaves out time in which a device was not worn; keep does not warn of it.
idle: null  # hold fills an accelerometer's gaps with the sample before them.
