"""What lies behind `sj.losses`: a link applied to a linear predictor."""
