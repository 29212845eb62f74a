def report_html(o): return ""
