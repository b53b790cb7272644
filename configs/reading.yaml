# Each settles an ambiguous file; null means "work it out".
rate: null  # Samples a second, for files with no time column.
time_column: null  # Its name, or none.
time_unit: null  # ns, us, ms, s, min, h, frames, samples, or day for a spreadsheet's day numbers
date_order: null  # dmy or mdy
timezone: null  # Of dates written without one, such as Europe/Berlin.
encoding: null  # Such as cp1251.
decimal: null  # "." or ","
taps: null  # every, if each occurrence has one tap; some, as with random prompts.
exact: null  # every, if all time outside the exact stretches is background; or some.
columns: null  # The role of any column, such as {Behaviour:label,Cow:subject}.
missing: null  # Further ways in which a missing value is written, such as [-999,void].
stretches: null  # What a table of starts and ends holds: bags, reports or exact.
label_times: null  # Whether a label's times are elapsed, on the clock, or count samples.
label_rate: null  # Frames a second, for labels that count the frames of a video.
diary_date: null  # Whether a night's date is that of its evening or its morning.
activity: null  # The name for labels that have none, as in a diary with no such column.
tiers: null  # The tiers of ELAN's that hold the labels, such as [child].
uncorrected: null  # use takes exported predictions as labels though nobody changed them.
scale: null  # A factor for all values, or some as in {gyro:57.3}. Their units are then taken to be right.
nonwear: null  # keep takes time in which a device was not worn as data; by default it is missing.
idle: null  # hold fills an accelerometer's gaps with the sample before them.
