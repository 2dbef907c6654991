"""From the study to the statistics: the patients selected, and their variables."""
