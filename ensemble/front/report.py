def report_html(run):
    return "x"
