"""`fieldslap map`: a survey file to a map with error bars, with nothing else to say."""
