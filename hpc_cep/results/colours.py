"""The colours that the report and the plots share."""

BLUE, ORANGE, GREEN, GREY, RED = "#2a66b8", "#e8833a", "#2f9461", "#7c8896", "#d21f3c"
