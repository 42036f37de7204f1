"""The charts of the reports, as Plotly figures."""
