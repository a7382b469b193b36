"""Print results as Markdown tables."""


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(title, text, *columns):
    print(f"\n### {title}\n\n{text}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def figure(ratio):
    return f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}" if ratio < 1000 else "over 1000"
