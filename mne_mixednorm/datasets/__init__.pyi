from .template import TemplateHead as TemplateHead
from .template import template_head as template_head
